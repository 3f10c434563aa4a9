"""`hd.Method` and `hd.Estimate`, at each entry point."""

import importlib
import json
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hiddendiff as hd
from hiddendiff.results.arviz_versions import pack
from hiddendiff.runtime.functions import fingerprint

from helpers import ar1, fitted, quietly, simulated, warning_names

MODEL = hd.load_model("cir")
Y = simulated("cir", 200)
ONLY_MU = MODEL.fix(kappa=0.3, sigma2=0.2)
CENTRES = {"kappa": 0.3, "mu": 1.0, "sigma2": 0.2}


def near_centres(model, y, rng, shape=(2, 500)):
    """Draws around fixed values."""
    return {name: CENTRES[name] * rng.lognormal(0, 0.1, shape) for name in model.free}


def sample_mean(model, y, rng, factor=1.0):
    return hd.Estimate({"mu": factor * y.mean()}, y.var() / len(y))


NEAR = hd.Method("near", near_centres)
MEAN = hd.Method("mean", sample_mean)
DRAWS = near_centres(MODEL, Y, np.random.default_rng(1))


def returning(answer, model=MODEL):
    return hd.fit(model, Y, hd.Method("mine", lambda model, y, rng: answer), seed=1)


def test_draws_become_a_result_with_diagnostics_that_saves_refits_and_updates(tmp_path):
    result = quietly(hd.fit, MODEL, Y, NEAR, seed=1, shape=(4, 300))
    expected = near_centres(MODEL, Y, np.random.default_rng(1), (4, 300))
    np.testing.assert_array_equal(result.posterior["mu"], expected["mu"])
    assert hd.summary(result)["r_hat"].between(0.99, 1.01).all()
    loaded = hd.load(hd.save(result, tmp_path / "fit.nc"))
    assert hd.summary(hd.refit(loaded)).equals(hd.summary(result))
    updated = hd.update(loaded, [1.0], seed=1)
    assert (updated.attrs["updated"], updated.posterior["mu"].shape) == ("refitted", (4, 300))


def test_every_form_of_draws_gives_the_same_result():
    posterior = xr.Dataset({name: (("draw", "chain"), each.T) for name, each in DRAWS.items()})
    posterior["x"] = (("chain", "draw", "time"), np.zeros((2, 500, 3)))
    table = posterior[list(DRAWS)].to_dataframe()
    forms = [posterior, pack({"posterior": posterior}, {}), table, table.reset_index()[::-1]]
    expected = hd.summary(returning(DRAWS))
    for form in forms:
        pd.testing.assert_frame_equal(hd.summary(returning(form)), expected)


def test_a_chain_that_mixes_poorly_is_warned_of():
    slow = {"mu": 1 + ar1(1000, 0.99, 0.01, np.random.default_rng(1))}
    assert warning_names(returning(slow, ONLY_MU)) == {"ConvergenceWarning"}


def test_draws_need_no_prior():
    bare = hd.Model(MODEL.state, MODEL.observation)
    assert hd.summary(quietly(returning, DRAWS, bare)).equals(hd.summary(returning(DRAWS)))


def test_draws_as_wide_as_the_prior_are_not_blamed_on_the_data_alone():
    prior = {"mu": np.random.default_rng(1).lognormal(size=1000)}
    with pytest.warns(hd.PriorDominatedWarning, match="Or else these draws are not the posterior"):
        returning(prior, ONLY_MU)


def test_an_estimate_keeps_its_values_and_errors_in_any_order():
    values = {"sigma2": 0.2, "kappa": 0.3, "mu": 1.0}
    covariance = np.array([[4e-4, 3e-4, 0], [3e-4, 9e-4, 0], [0, 0, 1e-2]])
    labelled = pd.DataFrame(covariance, list(values), list(values)).iloc[::-1]
    for given in (covariance, labelled):
        result = quietly(returning, hd.Estimate(values, given))
        table = hd.summary(result)
        np.testing.assert_allclose(table[["estimate", "sd"]].T, [[0.3, 1, 0.2], [0.03, 0.1, 0.02]])
        np.testing.assert_allclose(table["upper"] / table["estimate"], np.exp(0.196), rtol=1e-4)
        assert result.point_estimate["covariance"][0, 2] == pytest.approx(3e-4)
        assert result.attrs["kind"] == "sampling distribution"


def test_an_estimate_without_a_covariance_has_no_interval_and_is_taken_as_known():
    result = returning(hd.Estimate(CENTRES))
    assert hd.summary(result)[["sd", "lower", "upper"]].isna().all(axis=None)
    known = hd.states(hd.fit(MODEL.fix(**CENTRES), Y))
    np.testing.assert_allclose(hd.states(result, draws=2)["mean"], known["mean"], atol=1e-3)


def test_a_result_of_fit_keeps_its_kind_and_interval():
    inner = fitted("cir", 200, "qml")
    result = returning(inner)
    assert result.attrs["kind"] == inner.attrs["kind"]
    assert hd.summary(result).equals(hd.summary(inner))


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "NoneType holds no draws"),
        (np.ones((100, 3)), "ndarray holds no draws by name"),
        ({"kappa": 1, "mu": 1, "sigma": 1}, 'nothing for sigma2. Is "sigma" meant'),
        (DRAWS | {"nu": DRAWS["mu"]}, 'and not "nu"'),
        (CENTRES, "one number, not draws.*hd.Estimate"),
        (DRAWS | {"mu": DRAWS["mu"].T}, r"not \(500, 2\). Transpose"),
        (DRAWS | {"mu": DRAWS["mu"][..., None]}, r"not \(2, 500, 1\)"),
        (DRAWS | {"mu": DRAWS["mu"][0]}, r"same shape.*mu has \(1, 500\)"),
        (DRAWS | {"mu": [[1.0] * 30, [1.0]]}, "rows of one length"),
        (DRAWS | {"mu": DRAWS["mu"] + 1j}, "real numbers"),
        (DRAWS | {"mu": np.where(np.eye(2, 500), np.nan, 1)}, "2 of the 1000 draws of mu are not"),
        (DRAWS | {"kappa": np.log(DRAWS["kappa"])}, r"kappa must lie within \(0, inf\).*logarithm"),
        ({name: each[[0, 0]] for name, each in DRAWS.items()}, "Two chains are the same"),
        (hd.Estimate(CENTRES | {"mu": 0.0}), "estimate of mu must lie within"),
    ],
)
def test_an_answer_that_does_not_suit_the_model_is_refused(answer, words):
    with pytest.raises(hd.FitError, match=f'(?s)Method "mine" gave no usable answer.*{words}'):
        returning(answer)


def test_bounds_and_fixed_values_are_held_to():
    with pytest.raises(hd.FitError, match=r"bounds, \(0.9, 2\).*with_bounds\(mu=None\)"):
        returning(DRAWS, MODEL.with_bounds(mu=(0.9, 2)))
    with pytest.raises(hd.FitError, match=r"fixes mu at 1, but"):
        returning(pd.DataFrame({name: each[0] for name, each in DRAWS.items()}), MODEL.fix(mu=1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1.0],), "by name"),
        (({"mu": np.nan},), "one finite number"),
        ((CENTRES, [1, 1, 1]), r"shape \(3, 3\).*np.diag"),
        (({"mu": 1}, -1), "positive variances"),
        (({"mu": 1, "kappa": 1}, [[1, 2], [2, 1]]), "positive semi-definite"),
        (({"mu": 1}, pd.DataFrame(1.0, ["nu"], ["nu"])), "must be mu"),
    ],
)
def test_a_faulty_estimate_is_refused(arguments, words):
    with pytest.raises(hd.DataError, match=words):
        hd.Estimate(*arguments)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hd.Method("exact", sample_mean), 'built in.*"my exact"'),
        (lambda: hd.Method("prior mean", sample_mean), "built in"),
        (lambda: hd.Method(sample_mean, "mine"), "name comes first"),
        (lambda: hd.Method("mine", lambda model, y: 0), r"run\(model, y, rng\)"),
        (lambda: hd.Method("mine", lambda model, y, rng, seed: 0), "option called seed"),
        (lambda: hd.fit(MODEL, Y, sample_mean), "a name first"),
        (lambda: hd.fit(MODEL, Y, "near"), "pass the object"),
        (lambda: hd.fit(MODEL, Y, MEAN, factr=2), 'Did you mean "factor"'),
        (lambda: hd.fit(MODEL, Y, MEAN, factor=print), "functools.partial"),
        (lambda: hd.fit(MODEL, Y, hd.Method("m", lambda model, y, rng, k: 0)), "its option k"),
        (lambda: hd.compare(MODEL, Y, [NEAR, hd.Method("near", sample_mean)]), "Two methods"),
    ],
)
def test_a_faulty_name_function_or_option_is_refused(call, words):
    with pytest.raises(hd.OptionError, match=words):
        call()


def test_the_function_gets_its_own_copy_of_the_inputs_and_no_true_value():
    seen = {}

    def spy(model, y, rng, times, covariates, cores):
        seen.update(model=model, y=y.copy(), times=times, covariates=covariates, cores=cores)
        y[:] = 0
        return hd.Estimate(dict.fromkeys(model.free, 0.5))

    model = MODEL.with_covariates(mean=["rain", "lag1"])
    y = Y.mask(Y.index == 5).set_axis(pd.date_range("2020", periods=200))
    inputs = {"times": np.r_[0:100, 102:202], "covariates": y.to_frame("rain").fillna(0).cumsum()}
    result = hd.fit(model, y, hd.Method("spy", spy), cores=1, **inputs)
    assert (seen["model"].values, seen["cores"]) == ({}, 1)
    pd.testing.assert_series_equal(seen["y"], y, check_freq=False)
    pd.testing.assert_frame_equal(seen["covariates"], inputs["covariates"], check_freq=False)
    np.testing.assert_array_equal(seen["times"], inputs["times"])
    np.testing.assert_array_equal(result.observed_data["y"], y)
    for name, needs in {"times": MODEL, "covariates": model}.items():
        with pytest.raises(hd.UnsupportedError, match=f'no argument "{name}"'):
            hd.fit(needs, y, NEAR, **{name: inputs[name]})


def test_a_backtest_shows_the_function_only_its_demeaned_window():
    seen = []

    def spy(model, y, rng):
        seen.append(y)
        return hd.Estimate({"mu": -1.0})

    y = simulated("sv", 300) + 0.1
    model = hd.load_model("sv").fix(phi=0.97, sigma=0.2)
    settings = {"start": 260, "window": 100, "demean": True, "seed": 1, "cores": 1}
    done = hd.backtest(model, y, hd.Method("spy", spy), **settings)
    for own, past in zip(seen, (y[160:260], y[180:280]), strict=True):
        pd.testing.assert_series_equal(own, past - past.mean())
    known = hd.backtest(model.fix(mu=-1.0), y, **settings)
    np.testing.assert_allclose(done.table["log_score"], known.table["log_score"], atol=1e-3)


def test_a_method_that_raises_loses_no_other():
    broken = hd.Method("broken", lambda model, y, rng: 1 / 0)
    leaving = hd.Method("leaving", lambda model, y, rng: sys.exit("no licence"))
    with pytest.raises(hd.FitError, match='"broken" raised ZeroDivisionError') as caught:
        hd.fit(MODEL, Y, broken)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    options = {"mean": {"factor": 2}}
    methods = [broken, leaving, MEAN]
    comparison = hd.compare(ONLY_MU, Y, methods, options=options, seed=1, cores=1)
    assert list(comparison.failures) == ["broken", "leaving"]
    assert hd.summary(comparison[MEAN])["estimate"]["mu"] == pytest.approx(2 * Y.mean())
    study = hd.study(ONLY_MU, 50, 2, methods, options=options, seed=1, cores=1)
    assert study.mse["failures"].tolist()[-3:] == [2, 2, 0]
    assert "hd.Method('mean', sample_mean)" in study.command


def defined(source):
    """The function `run` of a notebook's cell, and the notebook's names."""
    names = {"hd": hd, "np": np, "partial": partial, "__name__": "__main__"}
    exec(source, names)
    return names["run"], names


CELL = """
SHIFT, SETTINGS, calls = 0.1, {"scale": 1.0}, []
def helper(y):
    return y.mean() + SHIFT
def run(model, y, rng, unused=1):
    "A docstring."
    calls.append(1)
    return hd.Estimate({"mu": SETTINGS["scale"] * helper(y)})
"""


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("A docstring.", "Other words.", True),
        ("    calls.append(1)", "\n    calls.append(1)  # a comment", True),
        ("0.1", "0.2", False),
        ("1.0", "2.0", False),
        ("y.mean()", "y.median()", False),
        ("unused=1", "unused=2", False),
        ("* helper", "+ helper", False),
    ],
)
def test_a_fingerprint_follows_what_decides_the_answer(old, new, is_same):
    before, after = (fingerprint(defined(cell)[0]) for cell in (CELL, CELL.replace(old, new)))
    assert (before == after) == is_same


@pytest.mark.parametrize(
    ("later", "is_same"),
    [
        ("MEANS = np.array([1.0, 3.0])", False),
        ("MEANS[1] = 3.0", False),
        ("WEIGHTS = [0.4, 0.6]", False),
        ("MEANS = np.array([1.0, 2.0]); WEIGHTS = [0.5, 0.5]", True),
        ("WEIGHTS[0] = 0.4", False),
        ("CACHE['by hand'] = 1", False),
    ],
)
def test_a_version_follows_redefined_values_but_not_a_cache(later, is_same):
    notebook = {"np": np, "MEANS": np.array([1.0, 2.0]), "WEIGHTS": [0.5, 0.5], "CACHE": {}}
    notebook["hd"] = hd
    body = "hd.Estimate({'mu': CACHE.setdefault(len(y), MEANS @ WEIGHTS)})"
    exec(f"def run(model, y, rng): return {body}", notebook)
    method = hd.Method("mine", notebook["run"])
    before = method.version
    assert hd.fit(ONLY_MU, Y, method).attrs["method_version"] == before
    assert notebook["CACHE"]
    exec(later, notebook)
    assert (method.version == before) == is_same


@pytest.mark.parametrize("entry", ["study", "fit_each"])
def test_a_run_resumes_only_with_the_function_that_began_it(entry, tmp_path):
    def go(method):
        if entry == "study":
            return hd.study(ONLY_MU, 50, 2, method, out=tmp_path, report=False, cores=1)
        return hd.fit_each(ONLY_MU, {"a": Y, "b": Y[:99]}, method, out=tmp_path, cores=1)

    run, names = defined(CELL)
    method = hd.Method("cell", run)
    go(method)
    go(method)
    go(hd.Method("cell", defined(CELL)[0]))
    assert len(names["calls"]) == 2
    names["SHIFT"] = 0.2
    with pytest.raises(hd.DataError, match=r'"cell" has changed.*version="\w+"') as refusal:
        go(method)
    go(hd.Method("cell", run, version=str(refusal.value).split('"')[-2]))
    assert len(names["calls"]) == 2


def test_refit_says_why_it_cannot_find_the_function():
    run, names = defined(CELL)
    result = hd.fit(ONLY_MU, Y, hd.Method("edited later", run))
    names["SHIFT"] = 0.2
    with pytest.raises(hd.UnsupportedError, match="has changed since it made this result"):
        hd.refit(result)
    result.attrs["method"] = "from another process"
    with pytest.raises(hd.UnsupportedError, match=r"Run the same hd.Method\(...\) definition"):
        hd.update(result, [1.0])


SCRIPT = """
import json, sys
import hiddendiff as hd

def scaled(factor):
    return lambda model, y, rng: hd.Estimate({"mu": factor * noisy_mean(y, rng)}, 0.01)

def noisy_mean(y, rng):
    return y.mean() + rng.normal(0, 0.01)

model = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
mine = hd.Method("mine", scaled(1.1))

def numbers(**where):
    study = hd.study(model, 50, 3, mine, seed=1, **where).estimates.query("method == 'mine'")
    fits = hd.fit_each(model, {"a": model.simulate(50, 1)["y"]}, mine, seed=1, **where)
    fit = hd.refit(hd.select_series(fits, "a"))
    return [*study["estimate"], *hd.summary(fits)["estimate"], *hd.summary(fit)["estimate"]]

if __name__ == "__main__":
    where = {"cores": 2}
    if sys.argv[1] == "dask":
        from distributed import Client
        where = {"scheduler": Client(n_workers=1, host="127.0.0.1", dashboard_address=None)}
    print(json.dumps([numbers(cores=1), numbers(**where)]))
"""


@pytest.mark.parametrize(
    "workers",
    [pytest.param("local", marks=pytest.mark.wide), pytest.param("dask", marks=pytest.mark.slow)],
)
def test_workers_run_a_closure_from_a_script(workers, tmp_path):
    if workers == "dask":
        pytest.importorskip("distributed")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, script, workers], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    here, there = json.loads(done.stdout)
    assert here == there
    assert np.isfinite(here).all()
    assert here[-1] == here[-2]


@pytest.mark.slow
def test_workers_run_a_module_as_it_is_now_and_refuse_what_cannot_be_sent(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    text = "import hiddendiff as hd\nMU = {}\ndef run(m, y, rng): return hd.Estimate(dict(mu=MU))"
    for mu in (1.5, 1.75):
        (tmp_path / "edited.py").write_text(text.format(mu))
        method = hd.Method("edited", importlib.reload(importlib.import_module("edited")).run)
        assert hd.study(ONLY_MU, 50, 2, method, cores=2).summary["mean"].iloc[-1] == mu
    lock = threading.Lock()
    with pytest.raises(hd.OptionError, match=r"cannot be sent.*lock.*cores=1"):
        hd.study(ONLY_MU, 50, 2, hd.Method("locked", lambda model, y, rng: lock), cores=2)
