"""The exact log-likelihood as an operation of PyTensor's, with its gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError, ModelError
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.filtering.quadrature.nodes import Accuracy
from hiddendiff.model.formulas import Array
from hiddendiff.model.spec import Model

_TOLERANCE = 0.01
_CHECK_EVERY, _NEAR_BEST = 100, 20.0  # evaluations; the fall in log-likelihood that still matters


class ExactLikelihood(Op):
    """From the vector of the free parameters to log p(y), and to its gradient.

    The grid is checked by refinement as the sampler moves, and only ever made finer.
    """

    def __init__(self, model: Model, series: Dataset) -> None:
        self.quadrature, self.accuracy = Quadrature(model, series), Accuracy()
        self._calls, self._best = 0, -np.inf

    def make_node(self, *inputs: Any) -> Apply:
        (point,) = inputs
        return Apply(self, [pt.as_tensor(point).astype("float64")], [pt.dscalar(), pt.dvector()])

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        """-inf, with a zero gradient, outside the support and where there is no grid."""
        model, nothing = self.quadrature.model, (np.array(-np.inf), np.zeros(len(point)))
        values = model.fixed | dict(zip(model.free, point.tolist(), strict=True))
        if not all(side.holds(values[name]) for name, side in model.supports.items()):
            return nothing
        try:
            with np.errstate(all="ignore"):
                value, gradient = self.quadrature.gradient(values, model.free, self.accuracy)
                self._calls, self._best = self._calls + 1, max(self._best, value)
                if self._calls % _CHECK_EVERY == 0 and value > self._best - _NEAR_BEST:
                    self.accuracy = self.quadrature.calibrate(values, _TOLERANCE, self.accuracy)[0]
        except (GridError, ModelError):
            return nothing
        return np.array(value), gradient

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
