site_name: momentfit
# The built pages open from the disk as well as from a server, and fetch nothing.
use_directory_urls: false
exclude_docs: |
  /*.py
  __pycache__/
watch: [momentfit, vignettes]
hooks: [docs/hooks.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/griffe_extensions.py]
            docstring_style: numpy
            # Generics document the keywords that their methods take through **options.
            docstring_options: {warn_unknown_params: false}
            docstring_section_style: list
            # What the reference shows is promised, so a class's working members stay out.
            filters:
              - ^(confint|contains|is_endo|plot|predict|pvalue|summary|to_\w+|vcov)$
              - ^(dispatch|methods|of|raw|register)$
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Vignettes:
      - vignettes/quickstart.md
      - vignettes/models_and_gmm.md
      - vignettes/restrictions_and_tests.md
      - vignettes/empirical_likelihood.md
      - vignettes/own_model.md
      - vignettes/finance.md
      - vignettes/time_series.md
      - vignettes/poisson.md
      - vignettes/weak_instruments.md
      - vignettes/systems_and_panels.md
      - vignettes/treatment_effects.md
      - vignettes/resampling_and_dask.md
  - Topics:
      - models.md
      - formulas-and-data.md
      - gmm.md
      - covariances.md
      - time-and-space.md
      - few-clusters.md
      - convergence.md
      - long-fits.md
      - restrictions.md
      - gel.md
      - weak-instruments.md
      - systems.md
      - fixed-effects.md
      - panels.md
      - treatment-effects.md
      - stages.md
      - distance.md
      - simulated-moments.md
      - likelihoods.md
      - quantiles.md
      - bootstrap.md
      - dask.md
      - reports.md
      - extending.md
      - datasets.md
  - From other software:
      - coming-from-r.md
      - classic.md
      - coming-from-stata.md
  - Reference:
      - reference-models.md
      - reference-estimators.md
      - reference-inference.md
      - reference-applications.md
      - reference-reports.md
      - reference-extending.md
      - reference-classic.md
  - About:
      - limits.md
      - performance.md
      - calibration.md
      - architecture.md
