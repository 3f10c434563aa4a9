"""The exact log-likelihood as a PyMC distribution, with its gradient.

Its elementwise log density is log p(y_t | earlier y), whose sum is the log-likelihood.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import GridError, GridWarning, ModelError
from hiddendiff.filtering import Accuracy, filter_for
from hiddendiff.filtering.constants import draw_given_first
from hiddendiff.methods.nuts.pymc import operations
from hiddendiff.methods.nuts.pymc.operations import CompiledOp
from hiddendiff.model import Array, Generator, Model, Values
from hiddendiff.model.simulation import Given, simulate

_TOLERANCE = 0.01  # that of the method "exact"
_NEAR_BEST = 20.0  # a point further below the best log-likelihood holds no posterior mass
_MOST_UNCONFIRMED = 100  # tuning tries a few absurd points, and a bad posterior far more
_LONG_TAILS = Accuracy(tail_level=4)  # for a rough value where the data lie far out in them
_NUDGE = 1e-5  # of a parameter's size, or of its distance to the end of its support
_LEAST_SIZE = 0.1  # a parameter nearer to zero is nudged as if it had this size


class ExactLikelihood:
    """One series' likelihood, as a function of the vector of the free parameters.

    The grid is checked by refinement at every point. An *entry* is a value of y that is not missing.
    """

    def __init__(self, model: Model, series: Dataset) -> None:
        self.model = model
        self.series = series
        self.filter = filter_for(model, series)
        self.is_entry = series.source.y.notna().to_numpy()
        self._unconfirmed = 0  # points so far
        self._has_warned = False
        self._best = -np.inf  # the highest confirmed value so far

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        """log p(y), and its gradient."""
        terms, gradient = self.pointwise(point)
        return terms.sum(), gradient

    def pointwise(self, point: Array) -> tuple[Array, Array]:
        """Each entry's term, and the gradient of their sum.

        They are -inf, with a zero gradient, outside the support and where there is no grid.
        """
        values = self._values(point)
        if all(interval.holds(values[name]) for name, interval in self.model.supports.items()):
            with np.errstate(all="ignore"), suppress(GridError, ModelError):
                return self._checked(values)
        return np.full(self.is_entry.sum(), -np.inf), np.zeros(len(point))

    def jacobian(self, point: Array) -> Array:
        """The gradient of each term, by central differences: (parameter, entry)."""
        accuracy, _ = self.filter.calibrate(self._values(point), _TOLERANCE)
        lower, upper = np.array([tuple(self.model.supports[name]) for name in self.model.free]).T
        room = np.minimum(point - lower, upper - point)
        nudges = _NUDGE * np.minimum(room, np.maximum(np.abs(point), _LEAST_SIZE))
        points = point + np.vstack([np.diag(nudges), -np.diag(nudges)])
        above, below = np.split(self._terms(self._values(points.T), accuracy.refined), 2)
        return (above - below) / (2 * nudges[:, None])

    def replica(self, point: Array, rng: Generator) -> Array:
        """The entries of a new series. Those that the likelihood takes as given stay as they are."""
        model, series, values = self.model, self.series, self._values(point)
        drawn, start = series.seen.copy(), None
        if model.state.flat:
            start = draw_given_first(model, series, values, rng)
            drawn[0] = False
        known = Given(series.lag_values, drawn, series.gaps, start)
        y = series.by_row(simulate(model, values, len(series), rng, series.covariates, known)["y"])
        return np.where(np.isnan(y), series.source.y, y)[self.is_entry]

    def _values(self, point: Array) -> Values:
        return self.model.fixed | dict(zip(self.model.free, point, strict=True))

    def _terms(self, values: Values, accuracy: Accuracy) -> Array:
        """By (point, entry). A measure at a time without y counts with the next entry."""
        series = self.series
        count = np.size(values[self.model.free[0]])
        increments = np.zeros((count, len(series)))
        totals = self.filter.evaluate(values, accuracy, shared=count > 1, increments=increments)
        so_far = np.nan_to_num(series.by_row(np.nancumsum(increments, axis=1).T)).T[
            :, self.is_entry
        ]
        so_far[:, -1] = totals
        return np.diff(so_far, prepend=0.0)

    def _confirmed(self, values: Values) -> tuple[Array, Array]:
        """The terms and the gradient, on a grid that a finer one confirms; or else a `GridError`."""
        names, first = self.model.free, Accuracy()
        with suppress(GridError):  # the first grid mostly passes, and the gradient gives its value
            rough, gradient = self.filter.gradient(values, names, first)
            (terms,) = self._terms(values, first.refined)
            if self.filter.agree(rough, terms.sum(), _TOLERANCE):
                return terms, gradient
        accuracy, _ = self.filter.calibrate(values, _TOLERANCE)
        (terms,) = self._terms(values, accuracy.refined)
        return terms, self.filter.gradient(values, names, accuracy)[1]

    def _checked(self, values: Values) -> tuple[Array, Array]:
        """Where no grid is confirmed, a rough value still leads a sampler back towards the data."""
        names = self.model.free
        try:
            terms, gradient = self._confirmed(values)
        except GridError as error:
            value, gradient = -np.inf, np.zeros(len(names))
            with suppress(GridError):
                value, gradient = self.filter.gradient(values, names, _LONG_TAILS)
            self._unconfirmed += 1
            if value >= self._best - _NEAR_BEST or self._unconfirmed == _MOST_UNCONFIRMED:
                self._warn_once(error)
            (terms,) = self._terms(values, _LONG_TAILS)
            if not np.isfinite([value, terms.sum(), *gradient]).all():
                raise
        else:
            self._best = max(self._best, terms.sum())
        return terms, gradient

    def _warn_once(self, error: GridError) -> None:
        if not self._has_warned:
            warnings.warn(
                f"{error} At such points the PyMC term is only rough, or -inf. That does no harm "
                "during tuning, if the draws end up far from there.",
                GridWarning,
                stacklevel=2,
            )
        self._has_warned = True


class Likelihoods:
    """The likelihood of whatever entries PyMC holds now, which `pm.set_data` may replace.

    It begins with `series`, and `dataset_of` makes another from other entries.
    """

    def __init__(
        self, model: Model, series: Dataset, dataset_of: Callable[[Array], Dataset]
    ) -> None:
        self.dataset_of = dataset_of
        self.entries = series.source.y.dropna().to_numpy()
        self.current = ExactLikelihood(model, series)

    def of(self, entries: Array) -> ExactLikelihood:
        """The likelihood of these observations; rebuilt only if they changed."""
        if not np.array_equal(entries, self.entries):
            self.current = ExactLikelihood(self.current.model, self.dataset_of(entries))
            self.entries = np.array(entries)
        return self.current


class Pointwise(CompiledOp):
    """From the parameters and the entries to each entry's term, and to the gradient of their sum."""

    default_output = 0

    def __init__(self, likelihoods: Likelihoods) -> None:
        super().__init__()
        self.likelihoods = likelihoods
        self.weighted_gradient = _WeightedGradient(likelihoods)

    def make_node(self, *inputs: Any) -> Apply:
        point, entries = (pt.as_tensor(each).astype("float64") for each in inputs)
        return Apply(self, [point, entries], [entries.type(), point.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        point, entries = inputs
        outputs[0][0], outputs[1][0] = self.likelihoods.of(entries).pointwise(point)

    def infer_shape(self, *given: Any) -> list[Any]:
        return list(given[-1][::-1])

    def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:  # noqa: N802
        if operations.is_connected(gradients[1]):
            return operations.no_second_derivative(self, inputs)
        in_entries = grad_not_implemented(self, 1, inputs[1], "the data are not differentiated")
        return [self.weighted_gradient(*inputs, gradients[0], outputs[1]), in_entries]


class _WeightedGradient(CompiledOp):
    """The gradient of a weighted sum of the terms. With equal weights, it is known already."""

    def __init__(self, likelihoods: Likelihoods) -> None:
        super().__init__()
        self.likelihoods = likelihoods

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        point, entries, weights, gradient = inputs
        if (weights == weights[0]).all() or not gradient.any():
            outputs[0][0] = weights[0] * gradient
        else:
            outputs[0][0] = self.likelihoods.of(entries).jacobian(point) @ weights


def add_distribution(name: str, likelihoods: Likelihoods, point: Any, entries: Any) -> Any:
    """Add the observed variable to the PyMC model in context, and return its log-likelihood."""
    terms = Pointwise(likelihoods)

    def draw(rng: Generator, point: Array, entries: Array) -> Array:
        return likelihoods.of(entries).replica(point, rng)

    def logp(value: Any, point: Any, entries: Any) -> Any:
        return terms(point, value)

    operations.vector_variable(name, [point, entries], logp, draw, observed=entries)
    pointwise: Any = terms(point, entries)
    return pointwise.sum()
