"""The study's counts as Markdown."""

MARK = "<!-- Everything below is written by tests/studies/calibration.py. -->"
BAND = (3.5, 6.5)


def _cell(row):
    used = row.samples - row.failed
    if not used:
        return f"{row.statistic} (all failed)"
    rate = 100 * row.rejected / used
    text = f"{100 - rate if row.kind == 'coverage' else rate:.1f}"
    if row.kind != "power" and not BAND[0] <= rate <= BAND[1]:
        text = f"**{text}**"
    return f"{row.statistic} {text}" + (f" ({row.failed} failed)" if row.failed else "")


def table(counts):
    kinds = ("power",) if (counts.kind == "power").all() else ("size", "coverage")
    lines = ["| |" + "".join(f" {kind}, % |" for kind in kinds), "|---" * (1 + len(kinds)) + "|"]
    for estimator, rows in counts.groupby("estimator", sort=False):
        cells = [", ".join(map(_cell, rows[rows.kind == kind].itertuples())) for kind in kinds]
        lines.append(f"| {estimator} | {' | '.join(cells)} |")
    return "\n".join(lines)


def insert(page, results, designs):
    """Replace what follows the mark by a table for each run."""
    parts = [page.partition(MARK)[0] + MARK]
    for (name, n, seed), counts in results.groupby(["design", "n", "seed"], sort=False):
        size = f"n = {n:,}; {counts.samples.iloc[0]:,} samples."
        if seed:
            parts.append(f"Recheck with `--seed {seed}`: {size}")
        else:
            parts += [f"### {name}", f"{designs[name][0].__doc__}\n{size}"]
        parts.append(table(counts))
    return "\n\n".join(parts) + "\n"
