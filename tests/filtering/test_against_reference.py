"""Every tuned path against `filtering.reference`, on random models and data."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.registry import CPUDispatcher
from scipy import special, stats

import hiddendiff as hd
from hiddendiff.analysis.predictive import predict
from hiddendiff.filtering import lanes, reference
from hiddendiff.filtering.dataset import observe
from hiddendiff.filtering.nodes import Accuracy
from hiddendiff.filtering.quadrature import Quadrature

from helpers import GAUSSIAN_VALUES, gaussian_model, kalman, simulated

KINDS = ["sv", "sv-t", "sv-leverage", "heston", "cir", "precise", "precise-cir"]
FINE = Accuracy(1, 1)


def random_case(kind, seed, n=30):
    """A model, its values, and a series with gaps and one surprise."""
    rng = np.random.default_rng(seed)
    names = {"precise": "vasicek", "precise-cir": "cir"}
    model = hd.load_model(names.get(kind, kind))
    if kind in names:
        model = model.with_observation(hd.Additive("gaussian", 10 ** rng.uniform(-3.5, -2)))
    values = {name: value * rng.uniform(0.7, 1.3) for name, value in model.values.items()}
    if "phi" in values:
        values["phi"] = rng.uniform(-0.9, 0.98)
    y = model.simulate(n, seed, values)["y"].to_numpy(copy=True)
    y[n // 2] = 4 * y.std() if model.observation.takes_returns else y[n // 2] + 1
    y[rng.uniform(size=n) < 0.15] = np.nan
    return model, values, y


def dense(model, values, y):
    """Nodes, and the model's three laws on them. The CIR step is SciPy's."""
    state, observation = model.state, model.observation
    k, noise = model.constants(values)
    low, high = state.initial_range(k, 9)
    if state.positive:
        v, w = special.roots_legendre(700)
        x, w = high * ((v + 1) / 2) ** 4, 2 * high * ((v + 1) / 2) ** 3 * w
        scale = 1 / (2 * k.step_rate)
        fixed = stats.ncx2.pdf(x, 2 * k.shape, x[:, None] * k.persistence / scale, scale=scale) * w
    else:
        x, w = np.linspace(low, high, 200 if observation.takes_returns else 900, retstep=True)
        fixed = stats.norm.pdf(x, state.mean(x, k)[:, None], np.sqrt(k.step_variance)) * w

    def laws(y):
        def transition(t):
            if not observation.leverage or np.isnan(y[t]):
                return fixed
            mean = state.mean(x, k) + values["sigma"] * noise.rho * y[t] * np.exp(-x / 2)
            return stats.norm.pdf(x, mean[:, None], values["sigma"] * np.sqrt(1 - noise.rho**2)) * w

        def density(t):
            return 1.0 if np.isnan(y[t]) else np.exp(observation.log_density(y[t], x, noise))

        return reference.Laws(np.exp(state.initial_log_density(x, k)) * w, transition, density)

    return x, laws


def assert_same_moments(ours, x, masses):
    mean, sd = masses @ x, np.sqrt(masses @ x**2 - (masses @ x) ** 2)
    nodes = ours.nodes()[0]
    np.testing.assert_allclose((ours.expected(nodes) - mean) / sd, 0, atol=1e-4)
    np.testing.assert_allclose(ours.expected((nodes - mean[ours.times]) ** 2), sd**2, rtol=1e-4)


def assert_passes_agree(kind, seed):
    model, values, y = random_case(kind, seed)
    x, laws = dense(model, values, y)
    filtered, log_likelihood = reference.forward(laws(y), len(y))
    smoother = Quadrature(model, observe(model, y)).smoother(values, FINE)
    assert smoother.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    assert_same_moments(smoother.filtered(), x, filtered)
    assert_same_moments(smoother.smoothed(), x, reference.backward(laws(y), filtered))


def test_the_reference_is_kalman_s():
    y = gaussian_model().simulate(50, 1)["y"].to_numpy()
    (x, laws), exact = (
        dense(gaussian_model(), GAUSSIAN_VALUES, y),
        kalman(y, 0.3, **GAUSSIAN_VALUES),
    )
    filtered, log_likelihood = reference.forward(laws(y), len(y))
    assert log_likelihood == pytest.approx(exact.llf, abs=1e-9)
    means = reference.backward(laws(y), filtered) @ x
    np.testing.assert_allclose(means, exact.smoothed_state[0] + 0.5, atol=1e-9)


@pytest.mark.wide_for("heston", "precise-cir", "sv-t")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_filter_and_smoother(kind, seed):
    assert_passes_agree(kind, seed)


@pytest.mark.wide
@pytest.mark.parametrize("kind", ["sv-leverage", "precise-cir"])
def test_the_plain_kernel_agrees_too(kind, monkeypatch):
    monkeypatch.setenv("HIDDENDIFF_VECTORS", "0")
    assert lanes.preferred_lanes() is lanes.PLAIN
    for seed in range(3):
        assert_passes_agree(kind, seed)


def as_plain_python(argument):
    """Records become objects whose fields are attributes, as they are in compiled code."""
    if isinstance(argument, tuple):
        entries = [as_plain_python(entry) for entry in argument]
        return type(argument)(*entries) if hasattr(argument, "_fields") else tuple(entries)
    if not isinstance(argument, np.ndarray | np.void) or argument.dtype.names is None:
        return argument
    objects = np.empty(argument.shape, object)
    for place, record in np.ndenumerate(argument):
        objects[place] = SimpleNamespace(**{name: record[name] for name in argument.dtype.names})
    return objects[()]


@pytest.fixture
def interpreted(monkeypatch):
    """Python runs the loops in place of Numba, which never checks an index against its array."""

    def call(dispatcher, *arguments):
        with np.errstate(all="ignore"):
            return dispatcher.py_func(*as_plain_python(arguments))

    monkeypatch.setenv("HIDDENDIFF_VECTORS", "0")
    monkeypatch.setattr(CPUDispatcher, "__call__", call)


@pytest.mark.wide_for("precise")
@pytest.mark.parametrize("kind", ["sv", "precise"])
def test_the_passes_stay_inside_their_arrays(kind, interpreted):
    assert_passes_agree(kind, 0)
    assert_residuals_agree(kind)
    assert_gradient_agrees(*random_case(kind, 1, n=8), FINE)


@pytest.mark.wide
def test_vectors_that_do_not_compile_give_way_to_the_plain_kernel(monkeypatch):
    monkeypatch.setattr(lanes, "preferred_lanes", lambda: lanes.PLAIN._replace(load=print))
    monkeypatch.setattr(lanes, "_without_vectors", set())
    with pytest.warns(RuntimeWarning, match="Vector instructions failed") as caught:
        assert_passes_agree("sv-leverage", 0)
    assert len(caught) == 1


@pytest.mark.wide_for("heston")
@pytest.mark.parametrize("kind", ["sv", "sv-leverage", "heston", "precise"])
def test_residuals_and_left_out_densities(kind):
    assert_residuals_agree(kind)


def assert_residuals_agree(kind):
    model, values, y = random_case(kind, 3, n=16)
    x, laws = dense(model, values, y)
    smoother, seen = Quadrature(model, observe(model, y)).smoother(values, FINE), ~np.isnan(y)
    whole, left_out, pit = reference.forward(laws(y), len(y))[1], [], []
    for t in np.flatnonzero(seen):
        filtered, rest = reference.forward(
            laws(np.where(np.arange(len(y)) == t, np.nan, y)), len(y)
        )
        left_out.append(whole - rest)
        pit.append(filtered[t] @ model.observation.cdf(y[t], x, model.obs_params(values)))
    np.testing.assert_allclose(smoother.left_out()[seen], left_out, atol=1e-4)
    blocks = np.split(np.arange(len(y)), [1])
    ours = np.hstack([predict(smoother, days - 1, days)[0].cdf(y[days]) for days in blocks])
    np.testing.assert_allclose(ours[seen], pit, atol=1e-4)


@pytest.mark.parametrize("kind", ["sv-leverage", "cir"])
def test_paths_have_the_smoother_s_means_and_lag_one_products(kind):
    model, values, y = random_case(kind, 1, n=8)
    (x, laws), rng = dense(model, values, y), np.random.default_rng(1)
    filtered = reference.forward(laws(y), len(y))[0]
    smoothed = reference.backward(laws(y), filtered)
    smoother = Quadrature(model, observe(model, y)).smoother(values, FINE)
    paths = np.array([smoother.draw_path(rng) for _ in range(3000)])
    products = [
        reference.smooth(filtered[t], laws(y).transition(t), smoothed[t + 1] * x) @ x
        for t in range(7)
    ]
    for drawn, expected in ((paths, smoothed @ x), (paths[:, 1:] * paths[:, :-1], products)):
        assert (abs(drawn.mean(axis=0) - expected) < 4 * stats.sem(drawn)).all()


def assert_gradient_agrees(model, values, y, accuracy):
    quadrature, differences = Quadrature(model, observe(model, y)), []
    for name in model.free:
        step = 1e-4 * (abs(values[name]) or 1)
        stencil = values | {name: values[name] + step * np.array([-2, -1, 1, 2])}
        differences.append(
            quadrature.evaluate(stencil, accuracy, True) @ [1, -8, 8, -1] / (12 * step)
        )
    np.testing.assert_allclose(
        quadrature.gradient(values, model.free, accuracy)[1], differences, rtol=1e-5
    )


KNOWN_MISS = pytest.mark.xfail(strict=True, reason="jump_probability's is off by a relative 2e-5")
MARKS = {
    "bates": [pytest.mark.slow, KNOWN_MISS],
    "hyperbolic": pytest.mark.slow,
    "local-level": pytest.mark.slow,
}


@pytest.mark.wide_for("cir", "gompertz", "heston", "poisson", "realized", "sv-", "vasicek")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=MARKS.get(n, ())) for n in hd.list_models()]
)
def test_the_gradient_equals_differences(name):
    model = hd.load_model(name)
    y = simulated(name, 200).copy()
    y[np.arange(200) % 17 == 3] = np.nan
    assert_gradient_agrees(model, model.fixed | model.values, y, Accuracy(2, 1))


@pytest.mark.wide
@pytest.mark.parametrize("kind", ["precise", "precise-cir"])
def test_the_gradient_where_nodes_follow_the_data(kind):
    assert_gradient_agrees(*random_case(kind, 1), FINE)


def test_the_nodes_do_not_multiply_as_the_noise_shrinks():
    y, sizes = gaussian_model(1e-12).simulate(300, 1)["y"], []
    for noise in (1e-4, 1e-8, 1e-12):
        model = replace(gaussian_model(), observation=hd.Additive("gaussian", noise))
        smoother = Quadrature(model, observe(model, y)).smoother(GAUSSIAN_VALUES, FINE)
        assert smoother.log_likelihood == pytest.approx(
            kalman(y, noise, **GAUSSIAN_VALUES).llf, abs=1e-6
        )
        sizes.append(len(smoother.filtered().ragged.masses))
    assert max(sizes) < 1.2 * min(sizes) < 50 * len(y)
