"""A model at given parameter values, as a `StateSpaceModel` of the library `particles`.

That library asks for three laws: of the first state, of a state given the last, and of an observation
given the states. Under leverage an observation also tells of the next state. A particle is then the
pair (x_t, x_(t+1)), and the observation's law is, by Bayes' rule,

    p(y | x, x') = g(y | x) p(x' | x, y) / p(x' | x).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from particles.distributions import ProbDist
from particles.state_space_models import StateSpaceModel

from hiddendiff.data.dataset import TIME, Dataset
from hiddendiff.errors import DataError, UnsupportedError
from hiddendiff.filtering.constants import initial_constants
from hiddendiff.model import Array, Generator, Model, StepInputs, Values
from hiddendiff.model.states.capabilities import FlatStart
from hiddendiff.model.step import draw_step


def _generator() -> Generator:
    """A generator seeded from NumPy's global state, which is how users of the library set a seed."""
    return np.random.default_rng(np.random.randint(2**32, size=4, dtype=np.uint32))  # noqa: NPY002


@dataclass
class Law(ProbDist):
    """A distribution of the library, from a log density and a sampler `draw(size, rng)`."""

    log_density: Callable[[Any], Array]
    draw: Callable[[int, Generator], Array]
    dim: int = 1

    def logpdf(self, x: Any) -> Array:
        """The log density; -inf where it has overflowed, at a state that is out of the question."""
        with np.errstate(all="ignore"):
            return np.fmax(self.log_density(x), -np.inf)

    def rvs(self, size: int | None = None) -> Array:
        """`size` draws."""
        return self.draw(size or 1, _generator())


class SingleStates(StateSpaceModel):
    """A particle is the state x_t.

    `series` is needed only by laws that read more than y. `data` then holds its observations.
    """

    def __init__(self, model: Model, values: Values, series: Dataset | None) -> None:
        super().__init__()
        self.model = model
        self.values = values
        self.series = series
        self.data = None if series is None else series.y
        self._constants = model.constants(values)
        self._initial = self._constants[0]
        if series is not None:
            self._initial = initial_constants(model, series, values)

    def inputs(self, t: int, y: Any = np.nan) -> StepInputs:
        """The observation y at time t, with that time's constants."""
        model, series = self.model, self.series
        y = np.asarray(y, float).item()
        if series is None and model.varies_in_time:
            model.require_times(t + 1)
            return StepInputs(y, np.nan, *model.constants(self.values, {TIME: np.array(t)}))
        if series is None:
            return StepInputs(y, np.nan, *self._constants)
        if t >= len(series):
            raise DataError(f"This model was given a series of {len(series)} times, and no more.")
        gap = 1.0 if series.gaps is None or t == len(series.gaps) else series.gaps[t]
        measure = np.nan if series.measure is None else series.measure[t]
        return StepInputs(y, measure, *model.constants(self.values, series.at(t), gap))

    def initial_law(self) -> Law:
        """The law of x_0."""
        state = self.model.state
        return Law(
            lambda x: state.initial_log_density(x, self._initial) - self._log_start_weight(0),
            lambda size, rng: state.draw_initial(self._initial, rng, size),
        )

    def transition(self, t: int, x: Array) -> Law:
        """The law of x_(t+1) given x_t, with y_t unknown."""
        step, at = self.model.step, self.inputs(t)
        return Law(
            lambda x_next: step.log_next(x_next, x, at),
            lambda size, rng: step.propose(x + np.zeros(size), at, rng),
        )

    def log_emission(self, t: int, x: Array, y: Any) -> Array:
        """log g(y | x); 0 if y is NaN."""
        return self.model.step.log_emission(x, self.inputs(t, y)) + self._log_start_weight(t)

    def _log_start_weight(self, t: int) -> float:
        """A flat initial law cannot be drawn from. A uniform one stands in, and has this weight."""
        state = self.model.state
        if t == 0 and isinstance(state, FlatStart):
            return float(state.log_draw_weight(self._initial))
        return 0.0

    def PX0(self) -> Law:  # noqa: N802
        """The law of the first particle."""
        return self.initial_law()

    def PX(self, t: int, xp: Array) -> Law:  # noqa: N802
        """The law of the particle at time t, given its parent."""
        return self.transition(t - 1, xp)

    def PY(self, t: int, xp: Array, x: Array) -> Law:  # noqa: N802
        """The law of the observation at time t, given the particle."""
        draw = self.model.observation.draw
        return Law(
            lambda y: self.log_emission(t, x, y),
            lambda size, rng: draw(x + np.zeros(size), self.inputs(t).obs_params, rng),
        )


class PairedStates(SingleStates):
    """A particle is the row (x_t, x_(t+1))."""

    def PX0(self) -> Law:  # noqa: N802
        """The law of (x_0, x_1)."""
        initial = self.initial_law()

        def log_density(pair: Array) -> Array:
            x, x_next = pair.T
            return initial.logpdf(x) + self.transition(0, x).logpdf(x_next)

        def draw(size: int, rng: Generator) -> Array:
            x = initial.draw(size, rng)
            return np.column_stack([x, self.transition(0, x).draw(size, rng)])

        return Law(log_density, draw, dim=2)

    def PX(self, t: int, xp: Array) -> Law:  # noqa: N802
        """The pair takes over its parent's second state, and steps on from it."""
        x = xp[..., 1]
        transition = self.transition(t, x)
        return Law(
            lambda pair: np.where(pair[..., 0] == x, transition.logpdf(pair[..., 1]), -np.inf),
            lambda size, rng: np.column_stack([x + np.zeros(size), transition.draw(size, rng)]),
            dim=2,
        )

    def PY(self, t: int, xp: Array, x: Array) -> Law:  # noqa: N802
        """The law of the observation at time t, given both ends of the step."""
        now, following = x.T

        def log_density(y: Any) -> Array:
            given_y = self.model.step.log_next(following, now, self.inputs(t, y))
            return (
                self.log_emission(t, now, y) + given_y - self.transition(t, now).logpdf(following)
            )

        def draw(size: int, rng: Generator) -> Array:
            raise UnsupportedError(
                f'Model "{self.model.name}" draws an observation together with the next state, and '
                "not given it. Use the method simulate."
            )

        return Law(log_density, draw)

    def simulate(self, T: int) -> tuple[list[Array], list[Array]]:  # noqa: N803
        """The pairs and the observations at T times, as lists."""
        rng = _generator()
        x = self.initial_law().draw(1, rng)
        pairs, observations = [], []
        for t in range(T):
            y, x_next = draw_step(self.model.state, self.model.observation, x, self.inputs(t), rng)
            pairs.append(np.column_stack([x, x_next]))
            observations.append(y)
            x = x_next
        return pairs, observations
