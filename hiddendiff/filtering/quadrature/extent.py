"""Where a grid must reach: the states that the initial law and the data leave possible.

Arrays have a row for each parameter point, or one row for all. These are first guesses. If one is
too narrow, the check with longer tails notices.
"""

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import count_points
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.model import Array, Constants, Model, Real, Values, extremes, located, sizing_of

Range = tuple[Array, Array]  # the lowest and the highest state
_LEEWAY = 3  # sds of the noise by which the state may lie above where an observation puts it
_HOPELESS = 10  # times the usual number of sds, beyond which the first state is not sought
_WINDOW_ROOM = 8  # added to the log cutoff for g, since a step may favour its tail
_WEAK_PULL = 0.25  # a centre that draws the state less than this share of the way is brought nearer


class Extent:
    """The ranges of states for a batch of points. `initial` holds the initial law's constants.

    Attributes
    ----------
    places, resolutions
        Where each observation puts the state, and how sharply. `resolutions` is None if one
        resolution suits all observations.
    data_range
        Beyond it, every observation is very unlikely.
    lower, upper, centre
        The range that the grid covers, and a typical state.
    window
        The range of x − y outside which g is negligible.
    obs_params
        The constants that size the grid: see `GridSizing.for_layout`.
    """

    def __init__(
        self, model: Model, series: Dataset, initial: Constants, points: Values, level: Accuracy
    ) -> None:
        self.model, self.series, self.initial, self.accuracy = model, series, initial, level
        self._points = points
        self.sizing = sizing_of(model.observation)
        params = model.obs_params(points, series.covariates)
        self._read_data(params)
        zeros = np.zeros((count_points(vars(initial)), 1))
        lower, upper = model.state.initial_range(initial, level.n_sd)
        self._initial_range: Range = lower + zeros, upper + zeros
        span = self._initial_range
        if not model.state.stationary:
            span = self._wandering_range(params)
        self.obs_params = self.sizing.for_layout(series.y, params, span, model.state.positive)
        self.centre = model.state.initial_moments(initial)[0] + zeros
        self.lower, self.upper = self._stationary_range() if model.state.stationary else span
        below, above = self.sizing.window(self.obs_params, level.log_cutoff + _WINDOW_ROOM)
        self.window = below + zeros, above + zeros

    def step_variance(self, x: Real) -> Array:
        """The variance of the step out of x."""
        return self.model.state.variance(x, self.initial)

    def step_shares(self) -> Array:
        """The variance of the step out of each time, as a share of `step_variance`; or one for all."""
        if not self.model.state.time_points:
            return np.atleast_2d(1.0 if self.series.gaps is None else np.r_[self.series.gaps, 1.0])
        by_time = self.model.state_params(self._points, self.series.covariates)
        return self.model.state.variance(self.centre, by_time) / self.step_variance(self.centre)

    def resolution(self, x: Real) -> Array:
        """The distance over which g changes, at the state x."""
        return self.sizing.resolution(x, self.obs_params)

    def _read_data(self, params: Constants) -> None:
        observation, y = self.model.observation, self.series.y
        self.resolutions = self.sizing.resolutions(y, params)
        self.data_range = self.sizing.state_range(y, params, self.accuracy.margin)
        self.places = y[None]
        if observation.locates_state:
            if np.any(params.mean + params.offset):
                self.places = located(y[None], params)
            self.leeway = _LEEWAY * params.noise_sd
        elif self.resolutions is not None:
            proxy = observation.state_proxy(y, False, self.series.covariates)
            self.places = np.atleast_2d(proxy - params.offset)
            self.leeway = _LEEWAY * self.resolutions
            n_sd = _HOPELESS * self.accuracy.n_sd
            self._not_hopeless = self.sizing.state_range(y[:1], params, n_sd)

    def _wandering_range(self, params: Constants) -> Range:
        """For a state with no stationary law: its initial range, and wherever the data put it."""
        observation, positive = self.model.observation, self.model.state.positive
        lower, upper = self._initial_range
        proxy = observation.state_proxy(self.series.y, positive, self.series.covariates)
        if proxy is None:
            return lower, upper
        least, most = extremes(proxy - params.offset - params.mean * observation.locates_state)
        if observation.log_link:
            least, most = np.exp(least), np.exp(most)
        if positive:  # noise can put an observation below zero, and the state is then near it
            least = np.where(least > 0, least, 1e-6 * lower)
        return np.fmin(lower, least), np.fmax(upper, most)

    def _stationary_range(self) -> Range:
        """The initial range, less the part that is far from both its centre and all the data."""
        lower, upper = self._initial_range
        margin, locates = self.accuracy.margin, self.model.observation.locates_state
        if locates and self.series.seen[0]:
            self.centre = self._nearer_centre()
        step = margin * np.sqrt(self.step_variance(self.centre))
        if locates:  # a precise observation drags the state wherever it is
            slack = margin * self.obs_params.noise_sd
            is_precise = slack < step / 4
            least, most = extremes(self.places)
            upper = np.maximum(upper, np.where(is_precise, most + slack, upper))
            if not self.model.state.positive:
                lower = np.minimum(lower, np.where(is_precise, least - slack, lower))
        low = np.maximum(np.minimum(self.data_range[0], self.centre - step), lower)
        high = np.minimum(np.maximum(self.data_range[1], self.centre + step), upper)
        wander = margin * np.sqrt(self.series.longest_gap)  # in steps, while it is not observed
        low = low - wander * np.sqrt(self.step_variance(low))
        high = high + wander * np.sqrt(self.step_variance(high))
        return np.maximum(lower, low), np.minimum(upper, high)

    def _nearer_centre(self) -> Array:
        """The initial law's centre; or, if that is far from the data, twice as far as it can pull."""
        state, noise_variance = self.model.state, self.obs_params.noise_sd**2
        lower, upper = (np.maximum(end, self._initial_range[0]) for end in self.data_range)
        nearest = np.clip(self.centre, lower, upper)
        noise_ratio = self.accuracy.margin * noise_variance / self.step_variance(nearest)
        free_steps = self.series.longest_gap * (1 + noise_ratio)
        pull = np.abs((state.mean(nearest, self.initial) - nearest) / (self.centre - nearest))
        share = noise_variance / state.initial_moments(self.initial)[1] + free_steps * pull
        nearer = nearest + 2 * share * (self.centre - nearest)
        return np.where(share < _WEAK_PULL, nearer, self.centre)

    def first_range(self, lowest: Array, tabled: Array) -> Range:
        """Where the first state can be, on a lattice that ends at the `lowest` state.

        A table's nodes must serve every time, so they take the whole range.
        """
        state = self.model.state
        whole = np.maximum(self.lower, lowest), self.upper
        if not state.stationary:
            lower, upper = self._initial_range
            whole = np.maximum(lower, lowest) if state.positive else lower, upper
        if not self.series.seen[0]:
            return whole
        if self.model.observation.locates_state:
            lower, upper = self._near_first_y(lowest if state.stationary else whole[0], whole[1])
        elif self.resolutions is not None:
            lower, upper = (np.clip(end, *whole) for end in self._not_hopeless)
            tabled = tabled | (lower >= upper)
        else:
            return whole
        return np.where(tabled, whole[0], lower), np.where(tabled, whole[1], upper)

    def _near_first_y(self, lowest: Array, highest: Array) -> Range:
        """The states near the first y, and near their posterior mean if all were normal."""
        y, noise_variance = self.places[:, :1], self.obs_params.noise_sd**2
        below, above = self.window
        mean, variance = self.model.state.initial_moments(self.initial)
        pulled = y + (mean - y) * noise_variance / (noise_variance + variance)
        # Wide noise says less than the initial law does, even where y has pulled that law along.
        floor = lowest + np.minimum(pulled - mean, 0)
        ceiling = np.maximum(highest, mean) + np.maximum(pulled - mean, 0)
        lower = np.maximum(np.minimum(y, pulled) + below, floor)
        ceiling = ceiling + above * (variance > noise_variance)
        upper = np.minimum(np.maximum(y, pulled) + above, ceiling)
        if self.model.state.positive:
            return np.maximum(lower, lowest), np.maximum(upper, np.minimum(above, highest))
        return lower, upper
