"""The stationary law of a Gaussian-step chain that has no closed form.

The chain is replaced by a finite one on nodes less than a step's sd apart, and πK = π is solved.
The diffusion's own stationary density, exp(∫ 2 (b − x) / σ²) / σ², only says where to put the nodes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from hiddendiff.errors import ModelError
from hiddendiff.model.states.base import State
from hiddendiff.model.types import Array, Constants
from hiddendiff.model.zoom import count_near_top, zoom

_LADDER = np.arange(-35.0, 35.0, 0.04)
_POSITIVE_PROBES = np.exp(_LADDER)  # states of every size, 4% apart
_PROBES = 1e-6 * np.sinh(_LADDER + 0.02)  # the same with both signs, and without zero
_FEWEST_PROBES = 20  # that resolve the diffusion's law
LOG_CUTOFF = 30.0  # the nodes cover the mass down to exp(−30)
SPACING = 0.7  # in sds of a step
LEAST_SD = 0.7  # of a step, in spacings of the nodes
MOST_NODES = 1500
_MOST_LEAK = 1e-7


@dataclass(frozen=True, eq=False)
class Chain:
    """Nodes with quadrature weights, and the stationary mass at each."""

    state: State
    params: Constants
    nodes: Array
    weights: Array
    masses: Array

    def moments(self) -> tuple[float, float]:
        """The stationary mean and variance."""
        mean = float(self.masses @ self.nodes)
        return mean, float(self.masses @ (self.nodes - mean) ** 2)

    def range(self, n_sd: float) -> tuple[float, float]:
        """See `State.initial_range`; extrapolated, since the nodes end at a finite depth."""
        below = np.cumsum(self.masses)
        low, middle, high = self.nodes[np.searchsorted(below, [1e-9, 0.5, 1 - 1e-9])]
        stretch = (n_sd / 6) ** 2  # 6 sds leave 1e-9; the square suits exponential tails
        upper = middle + stretch * (high - middle)
        if self.state.positive:
            return max(middle * (low / middle) ** stretch, 1e-300), upper
        return middle - stretch * (middle - low), upper

    def log_density(self, x: Array) -> Array:
        """log f(x), from f(x) = Σ π_i p(x | node i)."""
        with np.errstate(divide="ignore"):
            steps = _log_steps(self.state, self.params, self.nodes, self.weights, x)
            terms = np.log(self.masses)[:, None] + steps
        top = terms.max(axis=0)  # SciPy's logsumexp would add a tenth to a likelihood's time
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def lagged_transforms(self, t: Array, lags: Array, log: bool) -> Array:
        """See `FourierTransforms.lagged_transforms`."""
        kernel = self._transitions()
        moments = [self.nodes[:, None] ** np.arange(3)]
        for _ in range(int(max(lags))):
            moments.append(kernel @ moments[-1])
        waves = np.exp(1j * np.outer(np.log(self.nodes) if log else self.nodes, t))
        return np.array(moments)[lags].transpose(0, 2, 1) @ (self.masses[:, None] * waves)

    def joint_transforms(
        self, t: Array, s: Array, lags: Array, log: bool, tilt: Array | None
    ) -> Array:
        """See `FourierTransforms.joint_transforms`, of which this is one point."""
        kernel = self._transitions()
        signal = np.log(self.nodes) if log else self.nodes
        earlier = self.masses * np.exp(1j * np.outer(t, signal))
        if tilt is None:
            earlier = earlier @ kernel
        else:
            earlier = np.einsum("mt,mtj->tj", tilt, earlier @ (kernel * self._hermite(len(tilt))))
        squares = [kernel]
        while 2 ** len(squares) < lags.max():
            squares.append(squares[-1] @ squares[-1])
        later, joint = np.exp(1j * np.outer(signal, s)), []
        for steps in np.diff(lags, prepend=1).tolist():
            for bit in range(steps.bit_length()):
                if steps >> bit & 1:
                    later = (squares[bit] @ later.view(float)).view(complex)
            joint.append(earlier @ later)
        return np.array(joint)

    def _transitions(self) -> Array:
        """The chance of each move, with axes (from, to). It is large, and so not kept."""
        kernel = _kernel(self.state, self.params, self.nodes, self.weights)
        return kernel / kernel.sum(axis=1, keepdims=True)

    def _hermite(self, count: int) -> Array:
        """He_m of the shock behind each move, with axes (m, from, to)."""
        mean, wide = _widened(self.state, self.params, self.nodes, self.weights)
        # A positive state may have been reflected to where it lands.
        landings = np.array([self.nodes, -self.nodes][: 1 + self.state.positive])[:, None]
        shocks = (landings - mean[:, None]) / wide[:, None]
        chances = softmax(-(shocks**2) / 2, axis=0)
        values = (chances * np.moveaxis(hermevander(shocks, count - 1), -1, 0)).sum(axis=1)
        own = np.sqrt(self.state.variance(self.nodes, self.params)) / wide  # the shock's share
        return values * own[:, None] ** np.arange(count)[:, None, None]


def discretise(state: State, params: Constants) -> Chain:
    """Solve for the stationary law, widening the nodes until the chain stays among them."""
    probes, log_mass = _diffusion_law(state, params)
    for log_cutoff in (LOG_CUTOFF, 3 * LOG_CUTOFF, 10 * LOG_CUTOFF):
        kept = np.flatnonzero(log_mass > log_mass.max() - log_cutoff)
        nodes, weights = _nodes(state, params, probes[max(kept[0] - 1, 0) : kept[-1] + 2])
        kernel = _kernel(state, params, nodes, weights)
        stays = kernel.sum(axis=1)
        if stays.min() < 1e-200:
            break
        system = (kernel / stays[:, None]).T - np.eye(len(nodes)) + 1.0  # πK = π and Σπ = 1
        masses = np.abs(np.linalg.solve(system, np.ones(len(nodes))))  # tails round to ±1e-17
        masses /= masses.sum()
        mean, sd = state.mean(nodes, params), np.sqrt(state.variance(nodes, params))
        below = False if state.positive and nodes[0] < 1e-3 * sd.min() else mean - 3 * sd < nodes[0]
        leaking = (np.abs(mean) if state.positive else mean) + 3 * sd > nodes[-1]
        if masses[leaking | (below & (stays < 1 - 1e-3))].sum() < _MOST_LEAK:
            return Chain(state, params, nodes, weights, masses)
    raise ModelError("its Euler steps overshoot and escape; take a smaller dt")


def _diffusion_law(state: State, params: Constants) -> tuple[Array, Array]:
    """Probe points, and the log of the diffusion's stationary mass around each."""

    def pull_at(x: Array) -> Array:
        return 2 * (state.mean(x, params) - x) / state.variance(x, params)

    def turns(pull: Array) -> Array:
        return np.flatnonzero((pull[:-1] > 0) & (pull[1:] <= 0))

    def log_masses(x: Array) -> Array:
        pull = pull_at(x)
        rises = np.diff(x) * (pull[1:] + pull[:-1]) / 2
        # Summing outwards from where the pull turns keeps the far probes' rounding out of the bulk.
        top = min(turns(pull), key=lambda place: abs(x[place]), default=0)
        potential = np.r_[-np.cumsum(rises[:top][::-1])[::-1], 0.0, np.cumsum(rises[top:])]
        return potential + np.log(np.gradient(x) / state.variance(x, params))

    probes = _POSITIVE_PROBES if state.positive else _PROBES
    with np.errstate(all="ignore"):  # far probes may overflow; they are dropped
        probes = probes[np.isfinite(pull_at(probes)) & np.isfinite(state.variance(probes, params))]
        if len(probes) < _FEWEST_PROBES / 2:
            raise ModelError("its drift is not finite, or its diffusion is zero")
        heights = log_masses(probes)
        at_ends = heights[-1] if state.positive else max(heights[0], heights[-1])
        if at_ends > heights.max() + np.log(_MOST_LEAK) or not len(turns(pull_at(probes))):
            raise ModelError("its drift does not pull it back strongly enough to stop it wandering")
        if count_near_top(heights, LOG_CUTOFF) >= _FEWEST_PROBES:
            return probes, heights
        return zoom(log_masses, probes, 10 * LOG_CUTOFF, 400, 3, enough=100)


def stretched(state: State, params: Constants, probes: Array) -> Array:
    """u = ∫ dx / σ(x) at the probes, which turns into log x next to a boundary at zero."""
    density = 1 / np.sqrt(state.variance(probes, params))
    if state.positive:
        density = np.hypot(density, 1 / probes)
    return CubicSpline(probes, density).antiderivative()(probes)


def even_nodes(u: Array, probes: Array, count: int) -> tuple[Array, Array]:
    """Nodes that are evenly spaced in u, and their quadrature weights."""
    levels, step = np.linspace(0, u[-1], count, retstep=True)
    place = CubicSpline(u, probes)
    return place(levels), place(levels, 1) * step


def _nodes(state: State, params: Constants, probes: Array) -> tuple[Array, Array]:
    u = stretched(state, params, probes)
    if not u[-1] < MOST_NODES * SPACING or np.any(np.diff(u) <= 0):
        raise ModelError(f"it spreads over more than {MOST_NODES} of its own steps")
    return even_nodes(u, probes, max(int(u[-1] / SPACING), 30))


def _widened(state: State, params: Constants, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """Each step's mean and sd. One too narrow for the nodes is widened to their spacing."""
    mean = state.mean(nodes, params)
    sd = np.sqrt(state.variance(nodes, params))
    return mean, np.maximum(sd, LEAST_SD * np.interp(mean, nodes, weights))


def _log_steps(state: State, params: Constants, nodes: Array, weights: Array, x: Array) -> Array:
    """log p(x_j | node i)."""
    mean, sd = _widened(state, params, nodes, weights)
    return state.log_density(x, nodes[:, None], mean[:, None], sd[:, None], params)


def _kernel(state: State, params: Constants, nodes: Array, weights: Array) -> Array:
    log_steps = _log_steps(state, params, nodes, weights, nodes)
    return np.exp(np.where(log_steps > -300, log_steps, -np.inf)) * weights  # no slow denormals
