"""What the solvers need to know of the function that an estimator minimises."""

import abc
from collections.abc import Callable

import attrs
import numpy as np

from momentfit.numerics.derivatives import attempt
from momentfit.types import FloatArray

ARMIJO = 1e-4  # Armijo's condition: a step must gain this share of what its slope promises.


@attrs.frozen(eq=False)
class Local:
    """A criterion near one point."""

    value: float
    gradient: FloatArray
    root: FloatArray
    """root'root approximates the Hessian, as in the Gauss-Newton method."""
    metric: FloatArray
    """The length of metric @ δ is the size of a step δ in standard errors, whatever the units."""
    hessian: FloatArray | None = None


class Criterion(abc.ABC):
    """A smooth function of θ to be minimised."""

    exact_hessian = False
    """Whether `Local.hessian` is the true Hessian, or `root` gives it."""

    is_loss = False
    """Whether it is a sum of losses. It has a Hessian, which must be positive at the answer."""

    restarts = 12
    """How many other starts to try when a start fails or an optimum is in doubt."""

    draws = 6
    """How many random points each such start is the best of."""

    has_root = False
    """Whether there are as many equations as unknowns, so that any solution is as good as any."""

    blur = 0.0
    """How long a step, in standard errors, noise in the function may feign."""

    rank_blur = 0.0
    """The relative error that such noise puts in the derivatives."""

    stage: str | None = None
    """What a message calls this minimisation, unless it is a step of GMM."""

    sign = 1
    """−1 if what users see is maximised."""

    undefined = "the objective is not finite at any start that was tried"

    @abc.abstractmethod
    def value(self, theta: FloatArray) -> float:
        """The criterion; +inf outside its domain."""

    @abc.abstractmethod
    def local(self, theta: FloatArray) -> Local:
        """The derivatives, at a point where the value is finite."""

    @abc.abstractmethod
    def doubtful(self, theta: FloatArray) -> bool:
        """Whether the moments fit so badly at this minimum that it may be only a local one."""

    def reported(self, value: float) -> float:
        """A value as users know it."""
        return 2 * value

    def watch(self, seen: Callable[[FloatArray, float], None]) -> None:
        """From now on, tell `seen` of each value that is computed."""
        compute = self.value

        def value(theta: FloatArray) -> float:
            seen(theta, found := compute(theta))
            return found

        self.value = value  # type: ignore[method-assign]

    def has_rivals(self, theta: FloatArray, non_quadratic: bool) -> bool:
        """Whether other starts are worth trying after this minimum."""
        return non_quadratic or self.doubtful(theta)


class LeastSquares(Criterion):
    """A criterion that is half the squared length of a vector of residuals."""

    @abc.abstractmethod
    def residuals(self, theta: FloatArray) -> FloatArray: ...

    @abc.abstractmethod
    def jacobian(self, theta: FloatArray) -> FloatArray: ...

    @abc.abstractmethod
    def balanced(self, theta: FloatArray) -> "LeastSquares":
        """The same equations, each divided by its own size at θ."""

    def watch(self, seen: Callable[[FloatArray, float], None]) -> None:
        compute = self.residuals

        def residuals(theta: FloatArray) -> FloatArray:
            found = compute(theta)
            seen(theta, float(found @ found) / 2)
            return found

        self.residuals = residuals  # type: ignore[method-assign]

    def thinned(self) -> "LeastSquares | None":
        """A much cheaper likeness, such as the same criterion on some of the rows, or None."""
        return None

    @abc.abstractmethod
    def is_far(self, theta: FloatArray) -> bool:
        """Whether the residuals at θ are far larger than sampling error explains."""

    def value(self, theta: FloatArray) -> float:
        residuals = attempt(self.residuals, theta)
        return np.inf if residuals is None else float(residuals @ residuals) / 2
