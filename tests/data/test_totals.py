"""A row of totals under or above a table."""

import numpy as np
import pandas as pd
import pytest

import momentfit as mf

pytestmark = pytest.mark.filterwarnings("error::momentfit.MomentfitWarning")

TOWNS = pd.DataFrame(np.random.default_rng(0).lognormal(size=(40, 2)), columns=["y", "x"])
TOTAL = TOWNS.sum().round(3).to_frame("Total").T


@pytest.mark.parametrize("parts", [[TOWNS, TOTAL], [TOTAL, TOWNS], [TOWNS, TOTAL, TOTAL * np.nan]])
@pytest.mark.parametrize("formula", ["y ~ x", "log(y) ~ log(x)"])
def test_a_row_of_totals_is_named(formula, parts):
    with pytest.warns(mf.MomentfitWarning, match="index 'Total' is the sum .* in x, y"):
        model = mf.moment_model(formula, data=pd.concat(parts))
    assert len(model.notes) == 1


@pytest.mark.parametrize("y", [[0] * 12, [1, *[0] * 10, 1], [*[1, -1] * 5, 1, 1, 2]])
def test_a_sum_by_chance_is_not(y):
    mf.moment_model("y ~ 1", data={"y": y})


def test_an_outlier_in_one_column_is_not():
    mf.moment_model("y ~ x", data=pd.concat([TOWNS, TOTAL.assign(x=1.0)]))
