"""A user's own observation law, from one Python function."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numba
import numpy as np

from hiddendiff.errors import MisspecificationWarning, ModelError
from hiddendiff.model import checks
from hiddendiff.model.compiling import as_records
from hiddendiff.model.covariates import CovariateValues
from hiddendiff.model.fingerprints import digest, numbers_held, paths, rounded
from hiddendiff.model.formulas import compiled_as
from hiddendiff.model.freezing import frozen
from hiddendiff.model.identity import TRIAL_SHIFTS, UserDefined
from hiddendiff.model.intervals import Interval
from hiddendiff.model.observations import tabulated
from hiddendiff.model.observations.base import Observation
from hiddendiff.model.parts import trial_constants
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values

_STATES = np.array([[0.3], [0.7]])  # to try the function at; stored fingerprints depend on them
_SIZES = np.geomspace(1e-3, 1e3, 19)  # of the states that tell two laws apart: three to a decade
_CHUNK = 2000  # states tabulated at once, which takes about 10 MB an array
_TRIAL_DRAWS = 4000
_MOST_DISTANCE = 0.05  # Kolmogorov's: so many right draws exceed it with probability 4e-9

Sampler = Callable[..., Array]


def _formula_of(function: Formula) -> Formula:
    """The function with the covariates' shifts. On arrays it runs in a compiled loop, so it may branch."""

    def shifted(y: Real, x: Real, params: Constants) -> Real:
        return function(y - params.mean, x + params.offset, params) + 0 * x

    single = numba.njit(shifted, error_model="numpy")

    @numba.njit(nogil=True)
    def loop(y: Array, x: Array, records: Array, rows: Array, out: Array) -> None:
        for i in range(len(out)):
            value = single(y[i], x[i], records[rows[i]])
            out[i] = value if value < np.inf else -np.inf

    def log_density(y: Real, x: Real, params: Constants) -> Real:
        records = as_records(params, ())
        rows = np.arange(records.size).reshape(records.shape)
        arrays = np.broadcast_arrays(np.asarray(y, float), np.asarray(x, float), rows)
        out, (y, x, rows) = np.empty(arrays[0].shape), map(np.array, arrays)
        loop(y.ravel(), x.ravel(), records.ravel(), rows.ravel(), out.reshape(-1))
        return out[()]

    compiled_as(log_density, shifted)
    log_density.plain = shifted  # type: ignore[attr-defined]  # for symbols, which Numba cannot take
    log_density.users = True  # type: ignore[attr-defined]  # and so never cached on disk
    return log_density


def _seeded_draws(draw: Sampler, x: float, params: Constants, size: int) -> Array:
    """Draws at one state, which are the same in every process."""
    return np.asarray(draw(np.full(size, x), params, np.random.default_rng(0)), float)


class Measurement(UserDefined, Observation):
    """Your own law for an observation given the state.

    The grid, the distribution function and, unless you give one, the sampler are all found from the
    log density. Whatever else the functions read is copied now.

    Parameters
    ----------
    log_density
        A function of one observation `y`, one state `x`, and `p`, whose attributes are the
        parameters. It must hold every constant, and be smooth in x. It may use arithmetic, `math`,
        NumPy's elementwise functions and `scipy.special.gammaln`.
    parameters
        For each name, where it may lie: "real", "positive" or a pair (lower, upper).
    draw
        A function of an array of states, `p` and a NumPy generator, that gives one observation for
        each state. It makes simulations and forecasts quicker. One that contradicts the density, or
        takes its random numbers from elsewhere, is set aside with a warning.
    support
        Where y lies: "real", "positive", a pair (lower, upper), or "counts".

    Raises
    ------
    ModelError
        If the function cannot be compiled, or does not integrate to one.

    Examples
    --------
    >>> import numpy as np, hiddendiff as hd
    >>> durations = hd.Measurement(lambda y, x, p: -x - y * np.exp(-x), support="positive")
    >>> hd.Model(hd.AR1(), durations).free
    ('mu', 'phi', 'sigma')
    """

    law = "custom"
    format = 2
    symbolic = False
    role = "observation law"
    reserved = ("mean", "offset", "rho")  # constants of the built-in laws
    _support: Interval | None
    _log_density: Formula
    _draw: Sampler | None

    def __init__(
        self,
        log_density: Formula,
        parameters: Mapping[str, str | tuple[float, float]] | None = None,
        draw: Callable[..., Array] | None = None,
        support: str | tuple[float, float] = "real",
    ) -> None:
        parameters = parameters or {}
        self._declare(parameters)
        self._set(discrete=support == "counts")
        self._set(_support=None if self.discrete else checks.support("y", support, ()))
        function = frozen(log_density)
        self._set(_log_density=_formula_of(function))
        table = self._checked_table()
        self._set(_draw=None if draw is None else self._checked_sampler(draw, table))
        arguments = (function, dict(parameters), self._draw, support)
        first = self._register(self._digests(function, table), arguments)
        self._set(_log_density=first._log_density)

    def _digests(self, function: Formula, table: tabulated.Table) -> list[str]:
        """Of the density's expression and some quantiles, of any branches in it, and of `draw`."""
        chances = table.below[:, :: table.below.shape[1] // 16]
        values = rounded(np.round(chances.ravel(), 5))
        written = digest([self._supports, self._support, self._written(function, "yx"), values])
        digests = [written, *self._branches([function], "yx")]
        if self._draw is not None:
            traced = paths(self._draw, self._supports, ("x", "p", "rng"))
            digests.append(traced or self._far_draws(self._draw))
        return digests

    def _at_far_states(self, evaluate: Callable[[float, Constants], Array]) -> str:
        """The digest of a function's values over a wide range of states and parameters."""
        records: list[Any] = []
        for shift in TRIAL_SHIFTS:
            params = trial_constants(self, shift)
            for x in np.r_[-_SIZES, _SIZES]:
                try:
                    with np.errstate(all="ignore"):
                        records.append(rounded(evaluate(x, params)))
                except Exception:  # the user's function need not take such a state
                    records.append(None)
        return digest(records)

    def _far_values(self) -> str:
        u = np.linspace(-6, 6, 13)  # on the unconstrained scale: counts from 0 to 403
        y = np.floor(np.exp(u)) if self._support is None else self._support.constrain(u)
        return self._at_far_states(lambda x, params: self.log_density(y, x, params))

    def _far_draws(self, draw: Sampler) -> str:
        """What stands for a sampler that symbols cannot follow: its constants and seeded draws."""
        values = self._at_far_states(lambda x, params: _seeded_draws(draw, x, params, 2))
        return digest([numbers_held(draw), values])

    def _checked_sampler(self, draw: Sampler, table: tabulated.Table) -> Sampler | None:
        """A frozen copy of `draw`; or None, with a warning, if it does not sample the density."""
        try:
            draw = frozen(draw)
            fault = self._sampler_fault(draw, table)
        except Exception as error:  # a user's code can raise anything
            fault = f"failed with {type(error).__name__}: {str(error)[:300]}"
        if fault is None:
            return draw
        message = (
            f"The function draw(x, p, rng) {fault}. It is set aside, and observations are drawn "
            "from the log density, which is slower. Correct it, or leave it out."
        )
        warnings.warn(MisspecificationWarning(message), stacklevel=3)
        return None

    def _sampler_fault(self, draw: Sampler, table: tabulated.Table) -> str | None:
        """How `draw` departs from the tabulated law at the trial states, if it does."""
        params = trial_constants(self)
        for x, y, below in zip(_STATES.ravel(), *table, strict=True):
            sample = _seeded_draws(draw, x, params, _TRIAL_DRAWS)
            if sample.shape != (_TRIAL_DRAWS,) or np.isnan(sample).any():
                return "does not give one number for each state in the array x"
            if not np.array_equal(sample, _seeded_draws(draw, x, params, _TRIAL_DRAWS)):
                return "does not take its random numbers from rng, so no seed would repeat them"
            empirical = np.searchsorted(np.sort(sample), y, side="right") / _TRIAL_DRAWS
            distance = np.abs(empirical - below).max()
            if distance > _MOST_DISTANCE:
                return (
                    f"contradicts the log density: at x = {x}, their distribution functions "
                    f"differ by {distance:.2f}"
                )
        return None

    def _checked_table(self) -> tabulated.Table:
        params = trial_constants(self)
        try:
            table = tabulated.tabulate(self.log_density, _STATES, params, self._support)
        except numba.core.errors.NumbaError as error:
            raise ModelError(
                "The log density must be a function f(y, x, p) of single numbers that reads "
                f"parameters as p.name ({', '.join(self.supports) or 'it has none'}) and uses only "
                "arithmetic, math, NumPy's elementwise functions and scipy.special.gammaln. "
                f"Compiling it gave: {str(error)[:400]}"
            ) from None
        for x, total in zip(_STATES.ravel(), table.below[:, -1], strict=True):
            if not abs(total - 1) < 0.005:
                at = "".join(f", {name} = {getattr(params, name):.3g}" for name in self.supports)
                raise ModelError(
                    f"The density {'sums' if self.discrete else 'integrates'} to {total:.4g} over y, "
                    f"and not to one (at x = {x}{at}). Give its logarithm, with every constant. If y "
                    'is confined, say so: support="positive", "counts" or (lower, upper).'
                )
        return table

    def constants(self, values: Values, dt: float) -> Constants:
        own = {name: values[name] for name in self._supports}
        return Constants(mean=0.0, offset=0.0, dt=dt, **own)

    @property
    def log_density(self) -> Formula:
        return self._log_density

    def _tables(self, x: Array, params: Constants) -> Iterator[tuple[Array, tabulated.Table]]:
        """The positions in x, flattened, that share each law, with that law before its shift."""
        own = [vars(params)[name] for name in self.supports]
        columns = [each.ravel() for each in np.broadcast_arrays(x + params.offset, *own)]
        which = np.arange(x.size)
        if not any(np.ptp(column) for column in columns[1:]):  # a grid's nodes come again and again
            _, first, which = np.unique(columns[0], return_index=True, return_inverse=True)
            columns = [column[first] for column in columns]
        order = np.argsort(which, kind="stable")
        groups = iter(np.split(order, np.cumsum(np.bincount(which))[:-1]))
        for begin in range(0, len(columns[0]), _CHUNK):
            states, *own = (column[begin : begin + _CHUNK, None] for column in columns)
            values = dict(zip(self.supports, own, strict=True))
            plain = self.constants(values, np.ravel(params.dt)[0])
            table = tabulated.tabulate(self.log_density, states, plain, self._support)
            for y, below in zip(*table, strict=True):
                yield next(groups), tabulated.Table(y, below / below[-1])

    def cdf(self, y: Real, x: Real, params: Constants) -> Real:
        y, x = np.broadcast_arrays(y - params.mean, x)
        flat, chances = y.ravel(), np.empty(y.size)
        for rows, table in self._tables(x, params):
            chances[rows] = np.interp(flat[rows], table.y, table.below, left=0.0)
        return chances.reshape(y.shape)

    def expected(self, x: Array, params: Constants) -> Array:
        means = np.empty(x.size)
        for rows, table in self._tables(x, params):
            means[rows] = tabulated.mean(table, self.discrete)
        return params.mean + means.reshape(x.shape)

    def draw(self, x: Array, params: Constants, rng: Generator) -> Array:
        if self._draw is not None:
            return params.mean + np.asarray(self._draw(x + params.offset, params, rng), float)
        levels, y = rng.uniform(size=x.size), np.empty(x.size)
        for rows, table in self._tables(x, params):
            if self.discrete:
                y[rows] = np.searchsorted(table.below, levels[rows])
            else:
                y[rows] = np.interp(levels[rows], table.below, table.y)
        return params.mean + y.reshape(x.shape)

    def refusal(self, y: Array, covariates: CovariateValues) -> tuple[Array, str]:
        if self._support is None:
            return (y < 0) | (y % 1 > 0), "counts: whole numbers from 0 up"
        return (y < self._support.lower) | (y > self._support.upper), f"values in {self._support}"

    def state_proxy(self, y: Array, positive: bool, covariates: CovariateValues) -> Array:
        """The state that suits each y best. Where that is unlimited, one near the others' edge."""
        levels, size = np.unique(np.nanquantile(y, np.linspace(0, 1, 101))), np.nanmax(np.abs(y))
        levels = np.unique(np.rint(levels)) if self.discrete else levels
        end = np.array(60 + 10 * size)  # beyond any log of a value, and any value itself
        span = (np.array(1e-12) if positive else -end, end)
        params = trial_constants(self)
        points, heights = tabulated.profiles(self.log_density, levels, params, span, positive)
        best = np.take_along_axis(points[0], heights[0].argmax(axis=1)[:, None], 1)[:, 0]
        peaked = heights[0][:, [0, -1]].max(axis=1) < heights[0].max(axis=1) - 1e-3
        if peaked.sum() > 1:
            margin = 0.5 * best[peaked].std()
            best = np.clip(best, best[peaked].min() - margin, best[peaked].max() + margin)
        else:
            best = np.clip(best, -2.0, 2.0)
        return np.interp(y, levels, np.exp(best) if positive else best)

    def settings(self) -> dict[str, Any]:
        return {"law": self.law, "fingerprint": self.fingerprint}
