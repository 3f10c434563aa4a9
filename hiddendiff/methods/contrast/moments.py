"""The moments of `contrast-gmm`: which to take, their sample values, and the model's."""

import numpy as np

from hiddendiff.errors import OptionError
from hiddendiff.methods.contrast.solver import Residuals
from hiddendiff.methods.contrast.transforms import Deconvolution, require_pairs
from hiddendiff.model.formulas import Array

_MOST_BANDS = 6


class Moments:
    """The chosen moments. φ = 1 needs no lag; φ₁ takes every band, and φ₂ the first two."""

    def __init__(self, setting: Deconvolution, length: int, max_lag: int | None, t: Array) -> None:
        self.setting, self.space = setting, setting.model.space()
        memory = 2 / (1 - setting.signal.persistence)
        longest = max_lag or int(np.clip(memory, 2, max(length // 10, 2)))
        if longest > length // 2:
            raise OptionError(f"max_lag = {longest} is more than half of the series' length.")
        count = min(int(np.ceil(np.log2(longest))) + 1, _MOST_BANDS)
        ends = np.unique(np.rint(longest ** np.linspace(1, 0, count)).astype(int))
        self.bands = list(zip(np.r_[1, ends[:-1] + 1].tolist(), ends.tolist(), strict=True))
        self.lags = np.arange(1, longest + 1)
        self.t = t
        # y⁴ is too heavy-tailed for a variance seen through returns.
        second = [] if setting.model.observation.log_link else [(2, b) for b in self.bands[:2]]
        self.terms = [(0, (0, 0)), *((1, band) for band in self.bands), *second]
        # Turning the waves to the signal's centre keeps the ridge free of the data's location.
        self.turn = np.exp(-1j * self.t * setting.signal.mean)

    def shares(self, y: Array) -> tuple[Array, Array]:
        """The sample moments, and each time's centred share of them."""
        z, powers = self.setting.data(y)
        seen = ~np.isnan(z)
        waves = np.exp(1j * np.outer(np.nan_to_num(z), self.t))
        waves *= self.turn / self.setting.noise_transform(self.t)
        waves = np.hstack([waves.real, waves.imag])
        powers = np.nan_to_num(powers)
        blocks = [(powers[1, :, None], seen * 1.0)]  # the plain mean
        for power, band in self.terms:
            total, count = _ahead(powers[power], band) * seen, _ahead(powers[0], band) * seen
            require_pairs(int(count.sum()), band[0])
            blocks.append((total[:, None] * waves, count))
        means = [block.sum(axis=0) / count.sum() for block, count in blocks]
        pairs = zip(blocks, means, strict=True)
        centred = [(block - count[:, None] * mean) / count.mean() for (block, count), mean in pairs]
        return np.concatenate(means), np.hstack(centred)

    def residuals(self, y: Array, empirical: Array, whitener: Array) -> Residuals:
        """The whitened gaps between the model's moments and these `empirical` ones of y."""
        seen, t = ~np.isnan(y), np.r_[0.0, self.t]
        pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in self.lags])
        averages = np.zeros((len(self.terms), len(self.lags), 3))
        for row, (power, (first, last)) in zip(averages, self.terms, strict=True):
            band = slice(max(first, 1) - 1, max(last, 1))
            row[band, power] = pairs[band] / pairs[band].sum()
        averaging = averages.reshape(len(self.terms), -1)

        def at(u: Array) -> Array:
            transforms = self.setting.model_transforms(self.space.values(u), t, self.lags)
            terms = averaging @ transforms[..., 1:].reshape(-1, len(self.t)) * self.turn
            model = np.r_[transforms[0, 1, 0].real, np.hstack([terms.real, terms.imag]).ravel()]
            return whitener @ (model - empirical)

        return at


def _ahead(values: Array, band: tuple[int, int]) -> Array:
    """At each time, the sum of the values that are `band[0]` to `band[1]` steps later."""
    first, last = band
    totals = np.cumsum(np.pad(values, (1, last)))
    return totals[last + 1 :] - totals[first : first + len(values)]
