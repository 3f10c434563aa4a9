"""The moments of `contrast-gmm`: which to take, their sample values, and the model's.

Each is the mean of a feature of y_t, alone or times a fading sum of a feature's earlier values:

    f_later(y_t) · Σ_lag λ^(lag − 1) f_earlier(y_(t − lag)).

Each λ makes a *band* of lags. In arrays the moments have the axes (band, earlier, later). The
first band has λ = 0, so its products with the feature 1 are the means of single features.
"""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import lfilter

from hiddendiff.methods.contrast.features import Features
from hiddendiff.methods.contrast.transforms import require_pairs
from hiddendiff.methods.starts.candidates import lagged_products
from hiddendiff.model import Array, Values

_BAND_RATIO = 3.5  # between the memories of two bands: closer ones would be nearly collinear
_MOST_BANDS = 6  # the moments' covariance grows as their square
_ALL_LAGS = 24  # up to so many, interpolating between lags would save little
_FADED = 20  # memories, after which a lag has no weight


class Moments:
    """The moments of one series, with memories 1 / (1 − λ) from 1 to `longest`.

    `origins` are taken from the features; by default, their sample means. `kept` (band, earlier,
    later) marks the m moments in use, and `sample` (m,) holds their values.
    """

    def __init__(
        self, features: Features, y: Array, longest: int, origins: Array | None = None
    ) -> None:
        self.features = features
        self.seen = ~np.isnan(y)
        count = min(int(np.ceil(np.log(longest) / np.log(_BAND_RATIO))) + 1, _MOST_BANDS)
        self.memories = np.geomspace(1, longest, count)
        self.decays = 1 - 1 / self.memories
        self._centred = np.zeros((features.size, len(y)))
        self._centred[:, self.seen] = features(y[self.seen])
        # Centring changes no estimate, but keeps the moments far from collinear.
        means = np.r_[0.0, self._centred[1:].sum(axis=1) / self.seen.sum()]
        self.origins = means if origins is None else origins
        self._centred -= self.origins[:, None] * self.seen
        self.kept = self._chosen()
        self._count_pairs(min(_FADED * longest, len(y) - 1))
        sums = np.array([past @ self._centred.T for past in self._pasts()])
        self.sample = (sums / self._counts)[self.kept]

    def _chosen(self) -> Array:
        """Every single feature, and the products of even ones. Leverage adds odd earlier ones."""
        size, even = self.features.size, self.features.even
        kept = np.zeros((len(self.decays), size, size), bool)
        kept[:, 1 : size if self.features.model.observation.leverage else even, 1:even] = True
        kept[0, 0, 1:] = True
        return kept

    def _count_pairs(self, last: int) -> None:
        """Find how many pairs each moment sums, and its weights at a few `lags` that stand for all."""
        pairs = np.rint(lagged_products(self.seen * 1.0, last + 1))
        require_pairs(int(pairs[1]))
        weights = pairs[1:] * self.decays[:, None] ** np.arange(last)
        self._counts = np.tile(weights.sum(axis=1)[:, None, None], (1, len(self.origins), 1))
        self._counts[0, 0] = pairs[0]
        self.lags, spread = _few_lags(last)
        self._lag_weights = weights @ spread / weights.sum(axis=1, keepdims=True)
        # The chance that an observation's neighbour is there too.
        whole = np.maximum(len(self.seen) - np.arange(1, last + 1), 0) / len(self.seen)
        pairs_if_whole = pairs[0] * whole @ self.decays[-1] ** np.arange(last)
        self.share_seen = weights[-1].sum() / pairs_if_whole

    def _pasts(self) -> Iterator[Array]:
        """For each band, the fading sum of each feature before each time."""
        for decay in self.decays:
            past = lfilter([0, 1], [1, -decay], self._centred)
            if not decay:
                past[0] = 1.0
            yield past

    def expected(self, values: Values, extra_noise: float = 0.0) -> Array:
        """The model's moments, with a row for each of the points that `values` holds.

        `extra_noise` is the variance of a normal noise that is added to z.
        """
        products = self.features.products(values, self.lags, self._lag_weights)
        size = self.features.size
        moments = np.zeros((len(products), len(self.decays), size, size))
        moments[..., : self.features.even] = products
        centring = np.eye(size) - np.outer(self.origins, np.eye(size)[0])
        t = np.resize(np.r_[0, self.features.t, self.features.t], size)
        centring = centring * np.exp(-extra_noise * t**2 / 2)
        return (centring @ moments @ centring.T)[:, self.kept]

    def scores(self, coefficients: Array) -> Array:
        """Each time's centred share of `sample @ coefficients`, shape (n, d) for coefficients (m, d)."""
        full = np.zeros((*self.kept.shape, coefficients.shape[1]))
        full[self.kept] = coefficients
        moments = np.zeros(self.kept.shape)
        moments[self.kept] = self.sample
        # The feature 1 counts the pairs, so its row and column take the sample's own values away.
        scores = np.zeros((coefficients.shape[1], len(self.seen)))
        for band, past in enumerate(self._pasts()):
            weights = full[band] / self._counts[band, ..., None]
            pairs = lfilter([0, 1], [1, -self.decays[band]], self._centred[0]) * self.seen
            for row, own in zip(scores, np.moveaxis(weights, -1, 0), strict=True):
                row += np.einsum("jt,jt->t", own.T @ past, self._centred)
                row -= (own * moments[band]).sum() * pairs
        return len(self.seen) * scores.T


def _few_lags(last: int) -> tuple[Array, Array]:
    """Some lags, and the matrix that interpolates from them to every lag up to `last`.

    Odd and even lags go apart, since a state may alternate in sign.
    """
    if last <= _ALL_LAGS:
        return np.arange(1, last + 1), np.eye(last)
    chosen, columns = [], []
    for own in (np.arange(1, last + 1, 2), np.arange(2, last + 1, 2)):
        # About two nodes for each factor of e, and enough for a quintic spline in the lag's log.
        count = max(int(2.2 * np.log(len(own))) + 2, 8)
        nodes = own[np.unique(np.rint(np.geomspace(1, len(own), count)).astype(int)) - 1]
        spread = np.zeros((last, len(nodes)))
        spline = make_interp_spline(np.log(nodes + 2), np.eye(len(nodes)), k=5)
        spread[own - 1] = spline(np.log(own + 2))
        chosen.append(nodes)
        columns.append(spread)
    order = np.argsort(np.concatenate(chosen))
    return np.concatenate(chosen)[order], np.hstack(columns)[:, order]
