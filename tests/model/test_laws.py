"""State families and observation laws against SciPy and against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import hiddendiff as hd
from hiddendiff.model.bessel import log_reduced_bessel, smooth_log_reduced_bessel
from hiddendiff.model.observations.innovations import normal_score
from hiddendiff.model.observations.mixtures import MIXTURES
from hiddendiff.model.observations.noise import NOISES
from hiddendiff.model.types import Constants

from helpers import student_leverage

CIR_VALUES = {"kappa": 0.5, "mu": 1.0, "sigma2": 0.3}


@given(st.floats(-0.99, 60), st.floats(0.01, 3000))
def test_bessel_function_equals_scipy(order, w):
    expected = np.log(special.ive(order, w)) + w - order * np.log(w / 2)
    assert log_reduced_bessel(order, w * w, special.gammaln(order + 1)) == pytest.approx(
        expected, abs=1e-9
    )
    assert smooth_log_reduced_bessel(order, w * w) == pytest.approx(expected, abs=1e-4)


@given(st.floats(0.01, 3), st.floats(0.05, 3), st.floats(0.01, 3), st.floats(0.5, 1.5))
def test_cir_transition_is_a_scaled_noncentral_chi2(kappa, sigma2, x, ratio):
    state = hd.CIR()
    k = state.constants({"kappa": kappa, "mu": 1.0, "sigma2": sigma2})
    scale = sigma2 * (1 - np.exp(-kappa)) / (4 * kappa)
    law = stats.ncx2(4 * kappa / sigma2, x * np.exp(-kappa) / scale, scale=scale)
    assert state.log_density(ratio * x, x, 0, 0, k) == pytest.approx(
        law.logpdf(ratio * x), abs=1e-7
    )
    assert (state.mean(x, k), state.variance(x, k)) == pytest.approx(law.stats())


@pytest.mark.parametrize("sigma2", [0.1, 2.0])  # Feller's condition holds at the first only
def test_simulated_cir_has_the_gamma_law_and_the_right_memory(sigma2):
    x = hd.load_model("cir").simulate(100_000, 1, {"sigma2": sigma2})["x"]
    assert (x > 0).all()
    assert stats.kstest(x[::40], stats.gamma(0.6 / sigma2, scale=sigma2 / 0.6).cdf).pvalue > 1e-3
    blocks = [block.autocorr() for _, block in x.groupby(x.index // 10_000)]
    assert abs(np.mean(blocks) - np.exp(-0.3)) < 4 * stats.sem(blocks)


@pytest.mark.parametrize(
    ("state", "values"),
    [
        (hd.CIR(scheme="euler"), {"kappa": 0.3, "mu": 1.0, "sigma2": 1.0}),
        (hd.ModifiedCIR(), {"kappa": 0.4, "mu": 1.0, "sigma2": 0.2}),
        (hd.Hyperbolic(), {"kappa": 0.6, "mu": -3.0, "sigma2": 0.3}),
    ],
)
def test_numerical_stationary_law_is_that_of_the_simulated_chain(state, values):
    x = hd.Model(state, hd.Additive(variance=1)).simulate(200_000, 1, values)["x"][100::40]
    drawn = state.draw_initial(state.constants(values), np.random.default_rng(1), 50_000)
    assert stats.ks_2samp(x, drawn).pvalue > 1e-3


def test_euler_cir_has_the_moments_of_its_own_recursion():
    state = hd.CIR(scheme="euler")
    moments = state.initial_moments(state.constants({"kappa": 0.5, "mu": 4.0, "sigma2": 0.02}))
    assert moments == pytest.approx((4.0, 0.02 * 4 / (1 - 0.5**2)), rel=1e-5)


def _l(x, power):
    """The paper's l, from the exact conditional moments."""
    rho = np.exp(-0.5)
    mean, variance = 1 + rho * (x - 1), x * 0.3 * rho * (1 - rho) / 0.5 + 0.3 * (1 - rho) ** 2
    return (mean if power == 1 else mean**2 + variance) * stats.gamma.pdf(x, 1 / 0.3, scale=0.3)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("log", [False, True])
def test_closed_form_of_l_star_equals_quadrature(power, log):
    state, t = hd.CIR(), np.array([0.0, 0.7, 3.0])
    ours = state.lagged_transforms(t, np.array([1]), state.constants(CIR_VALUES), log)[0, power]
    link = np.log if log else np.asarray
    integral = integrate.quad_vec(
        lambda x: _l(x, power) * np.exp(1j * t * link(x)), 0, 30, epsrel=1e-11
    )
    np.testing.assert_allclose(ours, integral[0], atol=1e-9)


def test_numerical_transforms_equal_the_closed_form_on_a_linear_diffusion():
    linear = hd.Diffusion(lambda x, p: p.a * (1 - x), lambda x, p: 0.6, {"a": (0, 2)})
    t, lags = np.array([0.0, 0.5, 2.0]), np.array([1, 4])
    closed = hd.AR1().constants({"mu": 1.0, "phi": 0.8, "sigma": 0.6})
    numerical = linear.lagged_transforms(t, lags, linear.constants({"a": 0.2}), False)
    np.testing.assert_allclose(
        numerical, hd.AR1().lagged_transforms(t, lags, closed, False), atol=1e-6
    )


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_a_noise_s_density_transform_cdf_and_draws_agree(noise):
    e = np.linspace(-30, 14, 220_001)
    density = np.exp(noise.log_density(e, 0.0, Constants(noise_sd=1.0)))
    moments = [np.trapezoid(density * e**power, e) for power in range(3)]
    assert moments == pytest.approx([1, 0, 1], abs=1e-6)
    assert noise.transform(1.7) == pytest.approx(
        np.trapezoid(density * np.exp(1.7j * e), e), abs=1e-6
    )
    np.testing.assert_allclose(
        noise.cdf(e[1:]), integrate.cumulative_trapezoid(density, e), atol=1e-6
    )
    assert stats.kstest(noise.draw(np.random.default_rng(1), (5000,)), noise.cdf).pvalue > 1e-3


def test_student_returns_have_scipy_s_law_with_unit_variance():
    law = hd.Returns(student=True, drift=True)
    k, y = law.constants({"nu": 5.0, "drift": 0.2}, 0.5), np.array([-3.0, 0.4])
    expected = stats.t(5, 0.1, np.exp(0.35) * np.sqrt(3 / 5))
    np.testing.assert_allclose(law.log_density(y, 0.7, k), expected.logpdf(y))
    np.testing.assert_allclose(law.cdf(y, 0.7, k), expected.cdf(y))


@pytest.mark.parametrize(("nu", "error"), [(2.001, 0.013), (3, 1e-3), (6, 1e-5), (200, 1e-12)])
def test_the_normal_score_of_a_student_return_is_scipy_s(nu, error):
    z = np.linspace(-3, 3, 100)
    xi = stats.t.ppf(stats.norm.cdf(z), nu) * np.sqrt((nu - 2) / nu)
    np.testing.assert_allclose(normal_score(xi, nu), z, atol=error, rtol=0)
    assert (np.diff(normal_score(np.geomspace(1e-3, 1e30, 5000), nu)) > 0).all()


@pytest.mark.parametrize("student", [False, True])
def test_leverage_ties_a_return_to_the_move_that_follows_it(student):
    model = student_leverage() if student else hd.load_model("sv-leverage")
    y, x = model.simulate(40_000, 1).to_numpy().T
    law = stats.t(8, scale=np.sqrt(6 / 8)) if student else stats.norm
    shocks, moves = stats.norm.ppf(law.cdf(y * np.exp(-x / 2))), x[1:] - 0.97 * x[:-1]
    assert stats.kstest(shocks, "norm").pvalue > 1e-3
    assert np.corrcoef(shocks[:-1], moves)[0, 1] == pytest.approx(-0.6, abs=4 * 0.64 / 200)
    assert np.corrcoef(shocks[1:], moves)[0, 1] == pytest.approx(0, abs=4 / 200)


@pytest.mark.parametrize("name", MIXTURES)
def test_mixtures_have_the_moments_of_log_chi2(name):
    weights, means, variances = MIXTURES[name]
    moments = (
        weights.sum(),
        weights @ means,
        weights @ (variances + means**2) - (weights @ means) ** 2,
    )
    assert moments == pytest.approx((1, -1.27036, 4.93480), abs=2e-3)
