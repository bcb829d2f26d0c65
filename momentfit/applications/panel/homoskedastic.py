"""`PanelIID`: S = σ̂² Σ Z_i′H_iZ_i/n, for a panel under any of the package's re-modellings."""

import attrs
import numpy as np

from momentfit.applications.panel.model import PanelModel
from momentfit.covariance.specs import PanelIID
from momentfit.errors import SpecificationError
from momentfit.generics.models import eval_moment, moment_vcov
from momentfit.generics.private import describe
from momentfit.models.base import MomentModel
from momentfit.models.system import SystemModel
from momentfit.remodel.base import Mapped, is_mapped
from momentfit.types import FloatArray, IntArray


@attrs.frozen(eq=False)
class White:
    """A model at some θ, as its panel's: the whole θ, the moments, and each entity's share."""

    panel: PanelModel
    theta: FloatArray
    which: IntArray
    shares: FloatArray
    size: int
    presence: FloatArray
    """The shares without analytic weights, which scale the errors but count no equation twice."""

    @classmethod
    def of(cls, model: MomentModel, theta: FloatArray) -> "White":
        inner, which, weights = model, np.arange(model.q), model.row_weights
        shares = weights.all_shares()
        presence = shares if weights.scale is None else np.full(model.n, 1 / model.n)
        while is_mapped(inner) and not (step := inner.step).mixes_rows:
            which = which if step.which is None else step.which[which]
            inner, theta, shares = inner.parent, step.expand(theta), step.adjoint(shares)
            presence = step.adjoint(presence)
        usual = eval_moment.dispatch(type(inner)) is eval_moment.dispatch(PanelModel)
        if not (isinstance(inner, PanelModel) and usual) or not weights.keeps_iid:
            raise SpecificationError(
                "PanelIID needs the moments of one panel_model, without sampling weights, and "
                f"those of {describe.raw(model)} are others. Use MDS."
            )
        return cls(inner, theta, which, shares, weights.size, presence)

    @property
    def _rows(self) -> slice:
        """The stacked equations that estimate σ²."""
        equations = self.panel.arrays.equations
        return equations.counted if equations.h == 1 else slice(len(equations.transformed))

    @property
    def _owner(self) -> IntArray:
        return self.panel.arrays.equations.owner[self._rows]

    @property
    def _mean_count(self) -> float:
        """N/n, for the N equations behind σ̂²."""
        return float(self.presence[self._owner].sum())

    @property
    def variance(self) -> float:
        """σ̂², the mean of e²/H_tt."""
        equations, shares = self.panel.arrays.equations, self.shares[self._owner]
        diagonal = 1 if equations.h == 1 or equations.transform.deviates else 2
        errors = self.panel.arrays.errors(self.theta)[self._rows]
        return float(shares @ errors**2 / self._mean_count / diagonal)

    @property
    def matrix(self) -> FloatArray:
        panel = self.panel
        same = np.array_equal(self.shares, panel.row_weights.all_shares())
        gram = panel._gram if same else panel.arrays.gram(self.shares)
        return self.variance * gram[np.ix_(self.which, self.which)]

    def df_factor(self, k: int) -> float:
        """N/(N − k), for the N equations behind σ̂²."""
        count = round(self._mean_count * self.size)
        if count <= k:
            raise SpecificationError(f"df_adj needs more equations than the {k} parameters.")
        return float(count / (count - k))


@moment_vcov.register(PanelIID, (MomentModel, Mapped, SystemModel))
def _white_vcov(spec: PanelIID, model: MomentModel, theta: FloatArray) -> FloatArray:
    return White.of(model, theta).matrix
