import numpy as np
import pytest

from hiddendiff.numerics.surrogate import Surrogate


@pytest.mark.wide
@pytest.mark.parametrize("ripple", [0.0, 0.1])
def test_it_is_within_its_tolerance_or_is_not_used(ripple):
    def function(u):
        smooth = -0.5 * (u[:, 0] ** 2 + u[:, 1] ** 2 * np.exp(u[:, 0] / 2)) - np.hypot(3, u[:, 2])
        return smooth + ripple * np.sin(50 * u[:, 0])

    rng = np.random.default_rng(1)
    surrogate, u = Surrogate(function, 3, 0.01, rng), rng.standard_t(8, (5000, 3))
    surrogate.evaluate(u[:1000])
    np.testing.assert_allclose(surrogate.interpolate(u[1000:]), function(u[1000:]), 0, 0.01)
    assert surrogate.interpolated == 0 if ripple else surrogate.interpolated > 3000


def test_it_does_not_paper_over_a_region_with_no_likelihood():
    def function(u):
        return np.where(u[:, 0] + u[:, 1] > 2.5, -np.inf, -0.5 * (u**2).sum(axis=1))

    rng = np.random.default_rng(1)
    surrogate, u = Surrogate(function, 2, 0.01, rng), rng.normal(size=(4000, 2))
    np.testing.assert_allclose(surrogate.interpolate(u), function(u), atol=0.01, rtol=0)
    assert surrogate.interpolated > 2000


def test_the_audit_refuses_an_interpolation_that_errs_by_twice_its_tolerance():
    rng, bump = np.random.default_rng(1), [0.0]
    u = rng.normal(size=(3000, 2))

    def function(points):
        return -0.5 * (points**2).sum(axis=1) + bump[0] * (np.arange(len(points)) == 0)

    for size, used in ((0.005, True), (0.02, False)):
        surrogate, bump[0] = Surrogate(function, 2, 0.01, rng), 0.0
        surrogate.evaluate(u[:300])
        bump[0] = size
        surrogate.interpolate(u[2000:] / 2)
        assert (surrogate.interpolated > 0) == used
