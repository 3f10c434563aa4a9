"""Euler chains X' = X + drift(X) dt + diffusion(X) √dt η, from those two functions alone.

A positive state is reflected at zero. The stationary law is that of this very chain, found
numerically, and not that of the diffusion which it approximates.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from hiddendiff.errors import ModelError
from hiddendiff.model.formulas import formula
from hiddendiff.model.states.base import Stepped
from hiddendiff.model.states.capabilities import FourierTransforms, NumericalStationaryLaw
from hiddendiff.model.states.chain import Chain, discretise
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values


@cache
def _step_moments(drift: Formula, diffusion: Formula) -> tuple[Formula, Formula]:
    def euler_mean(x: Real, params: Constants) -> Real:
        return x + drift(x, params) * params.dt

    def euler_variance(x: Real, params: Constants) -> Real:
        return diffusion(x, params) ** 2 * params.dt + 0 * x

    return formula(euler_mean), formula(euler_variance)


@lru_cache(maxsize=8192)
def _chain(state: "EulerState", point: tuple[float, ...]) -> Chain | str:
    """The discretised chain at one parameter point, or the reason why it has no stationary law."""
    try:
        return discretise(state, state.constants(dict(zip(state.supports, point, strict=True))))
    except ModelError as error:
        return str(error)


class EulerState(Stepped, NumericalStationaryLaw, FourierTransforms):
    """Subclasses give the formulas `drift(x, k)` and `diffusion(x, k)`."""

    drift: Formula
    diffusion: Formula

    @property
    def mean(self) -> Formula:  # type: ignore[override]
        return _step_moments(self.drift, self.diffusion)[0]

    @property
    def variance(self) -> Formula:  # type: ignore[override]
        return _step_moments(self.drift, self.diffusion)[1]

    def constants(self, values: Values, gap: Real = 1.0) -> Constants:
        return Constants(dt=self.dt, **{name: values[name] for name in self.supports})

    def match_moments(self, mean: float, variance: float, persistence: float) -> Values:
        """Make the step at the mean look like that of an AR(1) process with these figures."""
        sd, wanted = np.sqrt(variance), variance * (1 - persistence**2)
        nudge = min(sd, mean) / 2 if self.positive else sd / 2
        x = mean + nudge * np.array([-1.0, 0.0, 1.0])

        def values(u: Array) -> Values:
            pairs = zip(self.supports.items(), u, strict=True)
            return {name: interval.constrain(each) for (name, interval), each in pairs}

        def misfit(u: Array, start: Array) -> Array:
            params = self.constants(values(u))
            pull = (self.mean(x, params) - x) / (1 - persistence)
            spread = np.log(self.variance(mean, params) / wanted)
            gaps = np.arcsinh([pull[1] / sd, (pull[2] - pull[0]) / (2 * nudge) + 1, spread])
            return np.nan_to_num(np.r_[gaps, 0.01 * (u - start)], nan=50, posinf=50, neginf=-50)

        # A parameter may be a location or a rate: try the mean and 1 as its first value.
        supports = self.supports.values()
        starts = [[s.unconstrain(x) if s.holds(x) else 0.0 for s in supports] for x in (mean, 1.0)]
        with np.errstate(all="ignore"):
            fits = [least_squares(misfit, start, args=(start,)) for start in np.array(starts)]
        return values(min(fits, key=lambda fit: fit.cost).x)

    def _points(self, params: Constants) -> tuple[list[tuple[float, ...]], tuple[int, ...]]:
        columns = np.broadcast_arrays(*(getattr(params, name) for name in self.supports))
        rows = np.stack([column.ravel() for column in columns], axis=1)
        return list(map(tuple, rows.tolist())), columns[0].shape

    def _chains(self, params: Constants) -> list[Chain]:
        chains = []
        for point in self._points(params)[0]:
            chain = _chain(self, point)
            if isinstance(chain, str):
                named = ", ".join(f"{n} = {v:g}" for n, v in zip(self.supports, point, strict=True))
                raise ModelError(f"The state has no usable stationary law at {named}: {chain}.")
            chains.append(chain)
        return chains

    def _pairs(self, params: Constants, pair: Callable[[Chain], Any]) -> tuple[Real, Real]:
        first, second = np.array([pair(chain) for chain in self._chains(params)]).T
        shape = self._points(params)[1]
        return first.reshape(shape)[()], second.reshape(shape)[()]

    def is_defined(self, params: Constants) -> Real:
        points, shape = self._points(params)
        defined = [isinstance(_chain(self, point), Chain) for point in points]
        return np.array(defined, bool).reshape(shape)

    def initial_log_density(self, x: Real, params: Constants) -> Real:
        chains = self._chains(params)
        shape = np.broadcast_shapes(np.shape(x), self._points(params)[1])
        rows = np.broadcast_to(x, shape).reshape(len(chains), -1)
        return np.reshape([c.log_density(row) for c, row in zip(chains, rows, strict=True)], shape)

    def initial_moments(self, params: Constants) -> tuple[Real, Real]:
        return self._pairs(params, Chain.moments)

    def initial_range(self, params: Constants, n_sd: float) -> tuple[Real, Real]:
        return self._pairs(params, lambda chain: chain.range(n_sd))

    def draw_initial(self, params: Constants, rng: Generator, size: int) -> Array:
        chains = self._chains(params)
        nodes = [rng.choice(c.nodes, size // len(chains), p=c.masses) for c in chains]
        x = np.concatenate(nodes)
        sd = np.sqrt(self.variance(x, params))
        return self.draw(x, self.mean(x, params), sd, params, rng, x.shape)  # a step off the nodes

    def lagged_transforms(self, t: Array, lags: Array, params: Constants, log: bool) -> Array:
        (chain,) = self._chains(params)
        return chain.lagged_transforms(t, lags, log)

    def joint_transforms(
        self, t: Array, s: Array, lags: Array, params: Constants, log: bool, tilt: Array | None
    ) -> Array:
        chains = self._chains(params)
        tilts = [None] * len(chains) if tilt is None else tilt
        pairs = zip(chains, tilts, strict=True)
        return np.array([chain.joint_transforms(t, s, lags, log, own) for chain, own in pairs])
