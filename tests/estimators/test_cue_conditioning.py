"""The CUE does not depend on where a polynomial's origin is, however ill-conditioned that is."""

import numpy as np
import pytest

import momentfit as mf


@pytest.mark.parametrize("vcov", ["iid", "MDS", mf.Cluster("firm")], ids=str)
def test_a_polynomial_in_the_calendar_year_costs_the_cue_no_digits(vcov):
    firms = mf.datasets.load("empl_uk")
    raw, centred = (
        mf.gmm_fit(
            mf.moment_model(
                "log(emp) ~ year + I(year^2) + log(capital)",
                "~ year + I(year^2) + log(wage) + log(output) + C(sector)",
                data=firms.assign(year=firms.year - origin),
                vcov=vcov,
            ),
            "cue",
            init_w="tsls",
        )
        for origin in (0, 1980)
    )
    np.testing.assert_allclose(raw.params.iloc[2:], centred.params.iloc[2:], rtol=1e-6)
    np.testing.assert_allclose(raw.bse.iloc[2:], centred.bse.iloc[2:], rtol=1e-6)
