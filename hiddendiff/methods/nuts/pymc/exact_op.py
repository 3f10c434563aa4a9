"""The exact log-likelihood as an operation of PyTensor's, with its gradient."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError, GridWarning, ModelError
from hiddendiff.filtering import Accuracy, filter_for
from hiddendiff.model import Array, Model, Values

_TOLERANCE = 0.01  # that of the method "exact"
_NEAR_BEST = 20.0  # a point further below the best log-likelihood holds no posterior mass
_MOST_UNCONFIRMED = 100  # tuning tries a few absurd points, and a bad posterior far more
_LONG_TAILS = Accuracy(tail_level=4)  # for a rough value where the data lie far out in them


class ExactLikelihood(Op):
    """From the vector of the free parameters to log p(y), and to its gradient.

    The grid is checked by refinement at every point.
    """

    def __init__(self, model: Model, series: Dataset) -> None:
        self.filter = filter_for(model, series)
        self._unconfirmed = 0  # points so far
        self._has_warned = False
        self._best = -np.inf  # the highest confirmed value so far

    def make_node(self, *inputs: Any) -> Apply:
        (point,) = inputs
        return Apply(self, [pt.as_tensor(point).astype("float64")], [pt.dscalar(), pt.dvector()])

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        """-inf, with a zero gradient, outside the support and where there is no grid."""
        model = self.filter.model
        nothing = np.array(-np.inf), np.zeros(len(point))
        values = model.fixed | dict(zip(model.free, point.tolist(), strict=True))
        if not all(interval.holds(values[name]) for name, interval in model.supports.items()):
            return nothing
        with np.errstate(all="ignore"):
            try:
                value, gradient = self._checked(values)
            except (GridError, ModelError):
                return nothing
        return np.array(value), gradient

    def _checked(self, values: Values) -> tuple[float, Array]:
        """Where no grid is confirmed, a rough value still leads a sampler back towards the data."""
        names = self.filter.model.free
        try:
            value, gradient = self.filter.value_and_gradient(values, names, _TOLERANCE)
        except GridError as error:
            value, gradient = -np.inf, np.zeros(len(names))
            with suppress(GridError):
                value, gradient = self.filter.gradient(values, names, _LONG_TAILS)
            self._unconfirmed += 1
            if value >= self._best - _NEAR_BEST or self._unconfirmed == _MOST_UNCONFIRMED:
                self._warn_once(error)
            if not np.isfinite([value, *gradient]).all():
                raise
        else:
            self._best = max(self._best, value)
        return value, gradient

    def _warn_once(self, error: GridError) -> None:
        if not self._has_warned:
            warnings.warn(
                f"{error} At such points the PyMC term is only rough, or -inf. That does no harm "
                "during tuning, if the draws end up far from there.",
                GridWarning,
                stacklevel=2,
            )
        self._has_warned = True

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.evaluate(inputs[0])

    def infer_shape(self, *given: Any) -> list[Any]:
        return [(), given[-1][0]]

    def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:  # noqa: N802
        if str(gradients[1].type) != "DisconnectedType":
            return [grad_not_implemented(self, 0, inputs[0], "it has no second derivative")]
        return [gradients[0] * outputs[1]]

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        """What newer versions of PyTensor call `L_op`."""
        return self.L_op(inputs, outputs, gradients)
