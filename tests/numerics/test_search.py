"""The optimiser and the search for modes, on functions whose peaks are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from hiddendiff.numerics.matrices import invert
from hiddendiff.numerics.modes import find_modes, separate
from hiddendiff.numerics.optimiser import Limits, maximise


def box(size, end=20.0):
    return Limits(np.full(size, -end), np.full(size, end), np.ones(size, bool))


@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_normal_density_s_peak_and_covariance_are_found_whatever_its_units(size, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-2, 2, size)
    root = units[:, None] * (np.eye(size) + np.tril(rng.normal(size=(size, size)), -1))
    centre = units * rng.normal(size=size)

    def log_density(u, stencil):
        return -0.5 * (np.linalg.solve(root, (u - centre).T) ** 2).sum(axis=0)

    limits = Limits(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, bool))
    peak = maximise(log_density, units, limits)
    covariance, flat = invert(peak.curvature)
    assert peak.converged and not flat.any()
    np.testing.assert_allclose((peak.u - centre) / units, 0, atol=1e-2)
    scale = np.outer(units, units)
    np.testing.assert_allclose(covariance / scale, root @ root.T / scale, atol=1e-4)


def test_a_curved_ridge_is_followed_to_its_top():
    peak = maximise(lambda u, stencil: -optimize.rosen(u.T), np.array([-1.2, 1.0]), box(2))
    assert peak.converged
    np.testing.assert_allclose(peak.u, 1, atol=0.02)


def test_a_limit_and_a_region_without_a_value_are_respected():
    def log_density(u, stencil):
        return np.where(u[:, 1] < 1.5, -((u - [3, 1]) ** 2).sum(axis=1), -np.inf)

    peak = maximise(log_density, np.array([0.0, -1.9]), box(2, end=2.0))
    np.testing.assert_allclose(peak.u, [2, 1], atol=1e-3)


def test_a_flat_direction_is_named():
    curvature = np.array([[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 1e-12]])
    assert invert(curvature)[1].tolist() == [True, True, False]


@pytest.mark.parametrize("centres", [[[0, 0]], [[0, 0], [5, -4]], [[0, 0], [5, -4], [-6, 5]]])
def test_every_mode_is_found_from_one_start_and_the_highest_comes_first(centres):
    def log_density(u, stencil=False):
        terms = [j - ((u - centre) ** 2).sum(axis=1) for j, centre in enumerate(centres)]
        return special.logsumexp(terms, axis=0)

    scattered = 16 * stats.qmc.Halton(2, scramble=False).random(8) - 8
    starts = np.array([[0.3, 0.3], [0.4, 0.2]])
    peaks = find_modes(log_density, log_density, starts, scattered, box(2), 1e-5)
    found = [mode.u for mode in separate(log_density, peaks)]
    np.testing.assert_allclose(found, centres[::-1], atol=1e-2)
