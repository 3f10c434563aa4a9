"""Whittle's likelihood of an AR(1) signal in noise, at every persistence, negative ones too.

An AR(1) signal of variance V and persistence φ, in white noise of variance N, has the spectrum

    f(ω) = V (1 − φ²) / (1 + φ² − 2φ cos ω) + N.

The periodogram I is about f times independent exponential variables, so −Σ (log f + I / f) is
nearly the log-likelihood. It costs so little that a whole table of (φ, V) can be scored.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from hiddendiff.model import Array

_SPACING = 0.2  # of artanh φ; the table only gives starts, so it may be coarse
_BINS = 120  # of frequencies, so that the table's cost does not grow with the series
_LONGEST_MEMORY = 10_000  # 1 / (1 − φ), at the table's ends
_RATIOS = 24  # values of V / N, from a signal that hardly shows to one that leaves no noise


class WhittleProfile(NamedTuple):
    """At each persistence: the best variances of signal and noise, and their log-likelihood."""

    persistence: Array
    variance: Array
    noise_variance: Array
    log_likelihood: Array

    def peaks(self) -> Array:
        """The positions of the local maxima, highest first."""
        padded = np.r_[-np.inf, self.log_likelihood, -np.inf]
        found = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
        return found[np.argsort(-self.log_likelihood[found])]


def whittle_profile(z: Array, noise_variance: float | None) -> WhittleProfile:
    """The profile of a series z (n,), with NaN where missing. Its noise's variance may be unknown."""
    omega, power, counts = _binned_periodogram(z)
    steps = int(np.arctanh(1 - 1 / min(len(z), _LONGEST_MEMORY)) / _SPACING)
    phi = np.tanh(_SPACING * (np.arange(-steps, steps) + 0.5))[:, None, None]
    shape = (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(omega))
    seen = 1 - np.isnan(z).mean()  # gaps spread the rest of the signal's power evenly
    highest = 100 if noise_variance is None else max(3 * np.nanvar(z) / noise_variance, 1)
    ratios = np.geomspace(1e-3, highest, _RATIOS)
    spectra = 1 + ratios[:, None] * (seen * shape + 1 - seen)
    scaled = (power / spectra) @ counts
    noise = np.broadcast_to(noise_variance or scaled / counts.sum(), scaled.shape)
    table = -(np.log(spectra) @ counts + counts.sum() * np.log(noise) + scaled / noise)
    best = np.arange(len(phi)), table.argmax(axis=1)
    return WhittleProfile(phi.ravel(), ratios[best[1]] * noise[best], noise[best], table[best])


def _binned_periodogram(z: Array) -> tuple[Array, Array, Array]:
    """Each bin's frequency, mean power and count. Bins are narrow near 0 and π, where f peaks."""
    centred = np.nan_to_num(z - np.nanmean(z))
    size = fft.next_fast_len(len(z), real=True)
    power = np.abs(fft.rfft(centred, size)[1:]) ** 2 / np.isfinite(z).sum() + 1e-300
    half = np.geomspace(1, len(power) / 2, _BINS // 2).astype(int)
    first = np.unique(np.r_[0, half, len(power) - half])
    counts = np.diff(np.r_[first, len(power)])
    omega = 2 * np.pi * (first + (counts + 1) / 2) / size
    return omega, np.add.reduceat(power, first) / counts, counts * len(z) / size
