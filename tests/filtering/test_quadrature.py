from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature import Quadrature

from helpers import GAUSSIAN_VALUES, gaussian_model, kalman, shared, simulated, student_leverage


@pytest.mark.parametrize(
    ("name", "file", "scale", "values", "expected"),
    [
        ("cir", "simulated_cir.csv", 1, (0.3, 1, 0.2), -750.993235),
        ("cir-paper", "simulated_cir_paper.csv", 1, (4, 0.03, 0.4), -144.038083),
        ("heston", "ksc_gbpusd.csv", 0.01, (6, 0.013, 0.06), 3431.471595),
        ("sv", "ksc_gbpusd.csv", 1, (-0.918311, 0.974324, 0.169728), -918.6542),
    ],
)
def test_reference_log_likelihoods(name, file, scale, values, expected):
    table, model = pd.read_csv(shared(file)), hd.load_model(name)
    y = scale * table.get("y", table.get("ret_pct_demeaned"))
    ours = hd.log_likelihood(model, y, dict(zip(model.free, values, strict=True)))
    assert ours == pytest.approx(expected, abs=1e-3)


@given(
    st.floats(-0.95, 0.999),
    st.floats(0.05, 2),
    st.floats(0.01, 3),
    st.floats(0, 0.5),
    st.booleans(),
)
def test_gaussian_models_equal_kalman(phi, sigma, noise, missing, outlier):
    model = gaussian_model(noise, phi=phi, sigma=sigma)
    y = model.simulate(150, 1)["y"].to_numpy(copy=True)
    y[np.random.default_rng(1).uniform(size=150) < missing] = np.nan
    y[70] = y[~np.isnan(y)][30] + outlier * 20 * np.sqrt(noise + sigma**2)
    expected = kalman(y, noise, **model.values).llf
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(expected, abs=1e-6)


def _dense(y, x, weights, initial, kernel, density):
    """The forward recursion on a plain grid, with none of the package's code."""
    p, total = initial * weights, 0.0
    for t, value in enumerate(y):
        p = p * density(value)
        total += np.log(p.sum())
        p = (p / p.sum()) @ (kernel(t) if callable(kernel) else kernel) * weights
    return total


@pytest.mark.wide_for("0.3-")
@pytest.mark.parametrize(
    ("shape", "persistence"), [(0.3, 0.9), (0.3, 0.999), (3, 0.5), (500, 0.99)]
)
def test_heston_with_a_crash_equals_a_dense_grid_built_from_scipy(shape, persistence):
    kappa = -252 * np.log(persistence)
    values = {"kappa": kappa, "mu": 0.04, "sigma2": 2 * kappa * 0.04 / shape}
    y = hd.load_model("heston").simulate(120, 1, values)["y"].to_numpy(copy=True)
    y[60] = 20 * y.std()
    # Nodes at x = v^5 near zero take the singularity out of the density.
    top = np.sqrt(0.04 * (1 + 40 / np.sqrt(shape) + 40 / shape))
    v, w = special.roots_legendre(1500)
    v, w = (v + 1) / 2, w / 2
    x, weights = top**2 * v**5, top**2 * 5 * v**4 * w
    scale = 0.04 / shape * (1 - persistence) / 2
    u, ends = x[:, None] * persistence / scale, x / scale
    with np.errstate(all="ignore"):
        bessel = np.log(special.ive(shape - 1, np.sqrt(u * ends)))
        kernel = np.exp(
            bessel - (np.sqrt(u) - np.sqrt(ends)) ** 2 / 2 + (shape - 1) / 2 * np.log(ends / u)
        )
    initial = stats.gamma.pdf(x, shape, scale=0.04 / shape)
    expected = _dense(
        y,
        x,
        weights,
        initial,
        kernel / (2 * scale),
        lambda r: stats.norm.pdf(r, 0, np.sqrt(x / 252)),
    )
    assert hd.log_likelihood("heston", y, values) == pytest.approx(expected, abs=1e-3)


@pytest.mark.wide_for("0.999-500")
@pytest.mark.parametrize("name", ["cir", "heston", "cir-sv"])
@pytest.mark.parametrize("shape", [0.3, 1, 10, 500])
@pytest.mark.parametrize("persistence", [0.5, 0.97, 0.999])
def test_a_much_finer_grid_agrees_across_the_priors_range(name, shape, persistence):
    model = hd.load_model(name)
    kappa = -np.log(persistence) / model.state.dt
    values = model.values | {"kappa": kappa, "sigma2": 2 * kappa * model.values["mu"] / shape}
    y = model.simulate(200, 2, values)["y"].to_numpy(copy=True)
    if model.observation.takes_returns:
        y[100] = 20 * y.std()
    quadrature = Quadrature(model, observe(model, y))
    (grid_level, tail_level), ours = quadrature.calibrate(values, 1e-4)
    finer = quadrature.evaluate(values, Accuracy(grid_level + 3, min(tail_level + 2, 5)))
    assert ours == pytest.approx(finer[0], abs=1e-3)


@pytest.mark.wide
def test_laplace_noise_equals_a_grid_fine_enough_to_ignore_the_kink():
    model = gaussian_model().with_observation(hd.Additive("laplace", 0.3))
    y, (x, step) = model.simulate(40, 1)["y"], np.linspace(-5.5, 6.5, 3001, retstep=True)
    kernel = stats.norm.pdf(x, 0.5 + 0.8 * (x[:, None] - 0.5), 0.6)
    expected = _dense(
        y,
        x,
        step,
        stats.norm.pdf(x, 0.5, 1),
        kernel,
        lambda v: stats.laplace.pdf(v, x, np.sqrt(0.15)),
    )
    assert hd.log_likelihood(model, y, GAUSSIAN_VALUES) == pytest.approx(expected, abs=2e-4)


def test_leverage_equals_a_dense_grid():
    y, (x, step) = simulated("sv-leverage", 60), np.linspace(-7, 5, 300, retstep=True)

    def kernel(t):
        mean = -1 + 0.97 * (x + 1) + 0.2 * -0.6 * y[t] * np.exp(-x / 2)
        return stats.norm.pdf(x, mean[:, None], 0.2 * 0.8)

    initial = stats.norm.pdf(x, -1, 0.2 / np.sqrt(1 - 0.97**2))
    expected = _dense(y, x, step, initial, kernel, lambda r: stats.norm.pdf(r, 0, np.exp(x / 2)))
    model = hd.load_model("sv-leverage")
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(expected, abs=1e-6)


@pytest.mark.wide
def test_student_returns_with_leverage_equal_a_dense_grid_with_scipy_s_copula():
    model = student_leverage()
    y, (x, step) = model.simulate(60, 1)["y"], np.linspace(-7, 5, 300, retstep=True)
    law = stats.t(8, 0, np.exp(x / 2) * np.sqrt(6 / 8))

    def kernel(t):
        score = np.sign(y[t]) * stats.norm.isf(law.sf(abs(y[t])))
        return stats.norm.pdf(x, (-1 + 0.97 * (x + 1) + 0.2 * -0.6 * score)[:, None], 0.2 * 0.8)

    initial = stats.norm.pdf(x, -1, 0.2 / np.sqrt(1 - 0.97**2))
    expected = _dense(y, x, step, initial, kernel, law.pdf)
    assert hd.log_likelihood(model, y, model.values) == pytest.approx(expected, abs=1e-5)


@pytest.mark.wide
def test_heston_with_leverage_next_to_zero_equals_a_dense_grid():
    values = {"kappa": 7.0, "mu": 0.01, "sigma2": 0.3, "drift": 0.05, "rho": -0.7}
    model = hd.load_model("heston-leverage")
    y, hidden = model.simulate(40, 1, values).to_numpy().T
    assert hidden.min() < 0.3 / 252  # within a step's sd of the wall
    v, step = np.linspace(0, 0.65, 1300, retstep=True)
    x, weights = (v + step / 2) ** 2, 2 * (v + step / 2) * step
    sd = np.sqrt(0.3 * x / 252)[:, None]

    def reflected(push, share):
        mean = (x + 7 * (0.01 - x) / 252 + push)[:, None]
        kernel = stats.norm.pdf(x, mean, share * sd) + stats.norm.pdf(-x, mean, share * sd)
        return kernel / np.maximum(kernel @ weights, 1e-300)[:, None]

    moves = np.linalg.matrix_power(reflected(0, 1) * weights, 2048)
    expected = _dense(
        y,
        x,
        weights,
        moves[200] / weights,
        lambda t: reflected(-0.7 * np.sqrt(0.3) * (y[t] - 0.05 / 252), np.sqrt(0.51)),
        lambda r: stats.norm.pdf(r, 0.05 / 252, np.sqrt(x / 252)),
    )
    assert hd.log_likelihood(model, y, values, tolerance=1e-3) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("name", ["cir", "heston", "vasicek"])
def test_a_gap_in_time_is_the_same_as_missing_values(name):
    model = hd.load_model(name)
    y = simulated(name, 80).mask(np.random.default_rng(1).uniform(size=80) < 0.4)
    expected, kept = hd.log_likelihood(model, y, model.values), y.dropna()
    times = kept.index.to_numpy() * model.state.dt
    assert hd.log_likelihood(model, kept, model.values, times=times) == pytest.approx(
        expected, abs=1e-4
    )
    # Stretched a little, the times are no longer whole steps and each gap gets its own kernel.
    uneven = hd.log_likelihood(model, kept, model.values, times=times * (1 + 3e-7))
    assert uneven == pytest.approx(expected, abs=2e-4)


def test_uneven_times_equal_the_joint_normal_law():
    rng = np.random.default_rng(1)
    times, y = np.cumsum(rng.exponential(1, 30) + 0.02), rng.normal(1, 0.6, 30)
    covariance = 0.2 / 0.6 * np.exp(-0.3 * abs(times[:, None] - times)) + 0.1 * np.eye(30)
    ours = hd.log_likelihood("vasicek", y, hd.load_model("vasicek").values, times=times)
    assert ours == pytest.approx(
        stats.multivariate_normal.logpdf(y, np.ones(30), covariance), abs=1e-6
    )
    with pytest.raises(hd.UnsupportedError, match=r"even steps.*exact, sequential, mle"):
        hd.fit("vasicek", y, "contrast", times=times)
    with pytest.raises(hd.UnsupportedError, match="whole steps"):
        hd.log_likelihood(gaussian_model(), y, GAUSSIAN_VALUES, times=times)


def test_precise_observations_equal_kalman_with_values_missing():
    model = gaussian_model(noise=1e-4)
    y = model.simulate(200, 1)["y"].mask(np.isin(np.arange(200), [0, 1, 50, 80, 81, 82, 199]))
    expected = kalman(y, 1e-4, **GAUSSIAN_VALUES).llf
    assert hd.log_likelihood(model, y, GAUSSIAN_VALUES) == pytest.approx(expected, abs=1e-6)


@pytest.mark.wide
def test_a_precise_cir_over_a_wide_range_equals_a_sum_over_the_noise():
    model = hd.load_model("cir-noisy")
    values = {"kappa": 0.002, "mu": 3.0, "sigma2": 0.004, "noise_variance": 4e-4}
    y = np.linspace(0.3, 3, 60) ** 2
    y[50:] += 1.5  # nine sds of a step
    e, step = np.linspace(-0.2, 0.2, 101, retstep=True)
    x, g = np.maximum(y[:, None] + e, 1e-12), step * stats.norm.pdf(e, 0, 0.02)
    p, scale = stats.gamma.pdf(x[0], 3) * g, 0.004 * -np.expm1(-0.002) / 0.008
    for before, after in pairwise(x):
        p = p @ stats.ncx2.pdf(after, 6, before[:, None] * np.exp(-0.002) / scale, scale=scale) * g
    assert hd.log_likelihood(model, y, values) == pytest.approx(np.log(p.sum()), abs=1e-4)


def test_the_number_of_cores_and_of_points_in_a_batch_change_no_likelihood():
    model, sigma = hd.load_model("sv"), np.geomspace(0.05, 1, 40)
    series, values = observe(model, simulated("sv", 200)), {"mu": -1.0, "phi": 0.9}
    one, two = (
        Quadrature(model, series, cores).evaluate(values | {"sigma": sigma}, Accuracy())
        for cores in (1, 2)
    )
    alone = [Quadrature(model, series).smoother(values | {"sigma": s}, Accuracy()) for s in sigma]
    np.testing.assert_array_equal(one, two)
    np.testing.assert_allclose(one, [each.log_likelihood for each in alone], atol=1e-9, rtol=0)


def test_a_series_longer_than_one_chunk_equals_kalman():
    y = gaussian_model().simulate(120_000, 1)["y"]
    ours = hd.log_likelihood(gaussian_model(), y, GAUSSIAN_VALUES)
    assert ours == pytest.approx(kalman(y, 0.3, **GAUSSIAN_VALUES).llf, abs=1e-4)


@pytest.mark.wide
def test_euler_steps_approach_the_exact_transition():
    exact = replace(hd.load_model("heston"), state=hd.CIR(1e-5))
    y = exact.simulate(200, 1)["y"]
    euler = hd.log_likelihood(
        replace(exact, state=hd.CIR(1e-4, "euler")), y * 10**0.5, exact.values
    )
    closed = hd.log_likelihood(replace(exact, state=hd.CIR(1e-4)), y * 10**0.5, exact.values)
    assert euler == pytest.approx(closed, abs=0.01)


def test_no_observation_has_probability_one_and_absurd_values_say_so():
    assert hd.log_likelihood(gaussian_model(), [np.nan] * 3, GAUSSIAN_VALUES) == 0
    with pytest.raises(hd.GridError, match="far from the data"):
        hd.log_likelihood(gaussian_model(), [1e9, 1e9], GAUSSIAN_VALUES)
