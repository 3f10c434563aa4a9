"""Python functions as operations of PyTensor's, and as distributions of PyMC's."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op


class CompiledOp(Op):
    """An operation whose work is compiled already: PyTensor loses nothing by calling Python."""

    def __init__(self) -> None:
        name = type(self).__name__
        warnings.filterwarnings("ignore", f"Numba will use object mode to run {name}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        CompiledOp.__init__(self)  # a chain's own process needs the filter too
        vars(self).update(state)

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        """What newer versions of PyTensor call `L_op`."""
        return self.L_op(inputs, outputs, gradients)


class Statistic(CompiledOp):
    """A number that a function makes of some vectors. It has no gradient."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.function(*inputs)


class LogDensity(Statistic):
    """A function of some vectors that returns a number, and then its gradient in each vector."""

    default_output = 0

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), *(each.type() for each in inputs)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, self.function(*inputs), strict=True):
            output[0] = value

    def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:  # noqa: N802
        if any(map(is_connected, gradients[1:])):
            return no_second_derivative(self, inputs)
        return [gradients[0] * slope for slope in outputs[1:]]


def is_connected(gradient: Any) -> bool:
    """Whether the output that this gradient belongs to enters what is being differentiated."""
    return str(gradient.type) != "DisconnectedType"


def no_second_derivative(operation: Op, inputs: Any) -> list[Any]:
    """What `L_op` returns when it is asked for the gradient of a gradient."""
    reason = "it has no second derivative"
    return [grad_not_implemented(operation, j, each, reason) for j, each in enumerate(inputs)]


def vector_variable(
    name: str, inputs: list[Any], logp: Callable[..., Any], draw: Callable[..., Any], **options: Any
) -> Any:
    """A `pm.CustomDist` over vectors. Its `inputs` are vectors, and it is as long as the last.

    `logp(value, *inputs)` is symbolic, and `draw(rng, *inputs)` gives one vector with NumPy.
    """
    cores = [f"(n{place})" for place in range(len(inputs))]
    signature = f"{','.join(cores)}->{cores[-1]}"

    def random(*given: Any, rng: Any = None, size: Any = None) -> Any:
        batch = np.broadcast_shapes(size or (), *(np.shape(each)[:-1] for each in given))
        arrays = [np.broadcast_to(each, (*batch, np.shape(each)[-1])) for each in given]
        draws = [draw(rng, *(each[place] for each in arrays)) for place in np.ndindex(batch)]
        return np.reshape(draws, (*batch, -1))

    warnings.filterwarnings("ignore", "Numba will use object mode to run CustomDist_")
    return pm.CustomDist(name, *inputs, logp=logp, random=random, signature=signature, **options)
