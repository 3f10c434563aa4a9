"""What the report and the printed table say agrees with the figures beside it."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import hiddendiff as hd
from hiddendiff.experiments.comparison import findings as verdicts
from hiddendiff.plots.tables import as_text

from helpers import fitted, simulated


@pytest.fixture(scope="module")
def comparison():
    options = {"apfs": {"particles": 50, "chains": 2}, "exact": {"draws": 50}}
    methods = ["contrast", "exact", "apfs", "ekf"]
    y = simulated("cir", 150)
    return hd.compare("cir", y, methods, options=options, seed=1, cores=1)


@pytest.mark.parametrize(
    ("p", "words"),
    [(0.004, "to up to 2% of right models"), (0.041, "weak evidence"), (0.2, "No check")],
)
def test_the_verdict_follows_the_p_value_and_quotes_it(p, words):
    tests = pd.DataFrame({"p_value": [0.5, p]}, index=["shape", "largest residual"])
    (finding,) = verdicts.on_fit(verdicts.judged_tests(tests))
    assert words in finding
    assert str(p) in finding


def test_a_diagnostic_that_just_fails_is_not_rounded_into_a_pass():
    figures = {"ess": [399.7, 900, 400.2], "ess_tail": 900.0, "r_hat": [1.0, 1.0101, 1.0099]}
    table = pd.DataFrame({"method": list("abc"), "parameter": "mu", "mcse_sd": 0.1} | figures)
    judged = verdicts.judged_chains(SimpleNamespace(table=table))
    assert judged["verdict"].tolist() == ["fails", "fails", "passes"]
    assert (as_text(judged["ess"][0]), as_text(judged["r_hat"][1])) == ("399", "1.011")


def test_a_gross_spread_is_reported_even_where_it_is_not_marked(comparison):
    wild = comparison["apfs"].copy()
    wild.posterior["mu"].values[0, 0] = 1000.0
    compared = replace(comparison, methods=["apfs"], results={"apfs": wild})
    assert not compared.table.set_index("parameter")["spread_exceeds"]["mu"]
    assert re.search(r"Too wide.*apfs \(.* on mu\)", " ".join(verdicts.on_agreement(compared)))


def test_no_zero_has_a_sign():
    assert [as_text(x) for x in (-0.0, np.round(-0.001, 2), -0.001)] == ["0", "0", "-0.001"]


def test_a_comparison_prints_within_100_columns_with_its_warnings_beneath(comparison):
    for text in (repr(comparison), comparison._repr_html_()):
        assert text.index("sigma2") < text.index("ParticleCollapseWarning (apfs)")
    assert max(map(len, repr(comparison).splitlines())) <= 100


def test_a_comparison_prints_its_model_and_each_method_in_words(comparison):
    for text in (repr(comparison), comparison._repr_html_()):
        assert "y = X + ε" in text
        assert re.search(r"ekf +extended Kalman filter", text)


def test_a_filter_that_failed_is_said_to_have_and_never_that_the_data_hardly_inform(comparison):
    def warned(result, *warnings):
        copy = result.copy()
        copy.attrs = result.attrs | {"warnings": json.dumps(warnings)}
        return copy

    failed = ["ApproximationWarning", "The filter failed, and has drifted from the posterior."]
    wide = ["PriorDominatedWarning", "The data hardly inform kappa."]
    results = {
        "apfs": warned(comparison["apfs"], failed, wide),
        "ekf": warned(comparison["ekf"], wide),
    }
    text = repr(replace(comparison, methods=list(results), results=results, reference=None))
    assert "The filter failed in apfs:" in text
    assert "PriorDominatedWarning (ekf):" in text


@pytest.mark.wide
def test_the_report_has_each_sampler_s_plots_and_each_filter_s_path(comparison, tmp_path):
    html = (comparison.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    wanted = {"exact-trace", "exact-rank", "exact-pair", "prior", "loo-pit"}
    wanted |= {"apfs-learning", "ekf-learning"}
    assert wanted <= {path.stem for path in tmp_path.glob("*.png")}
    assert "y = X + ε" in html
    assert set(re.findall(r'href="#(.*?)"', html)) == set(re.findall(r' id="(.*?)"', html))
    assert "too poor to trust the draws for exact" in html  # it has 200 draws


def test_a_filter_s_path_ends_at_its_own_running_mean(comparison):
    lines = hd.plot_parameter_paths(comparison["apfs"]).axes[1].lines
    expected = comparison["apfs"]["filtering"]["parameter_mean"].sel(parameter="mu")
    np.testing.assert_array_equal([line.get_ydata() for line in lines], expected)
    for plot in (hd.plot_parameter_paths, hd.plot_prior_posterior):
        with pytest.raises(hd.UnsupportedError, match="contrast"):
            plot(comparison["contrast"])
    pyplot.close("all")


def test_the_forest_plot_marks_just_the_ends_that_run_off():
    results = [fitted("sv", 1000, method) for method in ("exact", "contrast")]
    cut = 0
    for axes, (_, row) in zip(
        hd.plot_forest(results).axes, hd.summary(results[1]).iterrows(), strict=True
    ):
        low, high = axes.get_xlim()
        marks = {line.get_marker() for line in axes.lines if len(line.get_xdata())}
        assert bool(marks & {"<", "$←$"}) == (row["lower"] < low)
        assert bool(marks & {">", "$→$"}) == (row["upper"] > high)
        cut += len(marks & {"<", ">"})
    assert cut
    pyplot.close("all")


@pytest.mark.wide
@pytest.mark.parametrize("chains", [1, 2])
def test_stuck_chains_one_parameter_and_gaps_still_get_a_report(chains, tmp_path):
    dates = pd.date_range("2020", periods=80, tz="Asia/Tokyo")
    y = simulated("cir", 80).set_axis(dates).mask(dates.day == 5)
    options = {"pmmh": {"chains": chains, "draws": 20, "tune": 20, "particles": 2}}
    model = hd.load_model("cir").fix(mu=1.0, sigma2=0.2)
    comparison = hd.compare(model, y, ["pmmh", "ekf"], options=options, seed=1, cores=1)
    comparison["pmmh"].posterior["kappa"].values[:] = 0.3
    html = comparison.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "too poor to trust the draws for pmmh" in html
    assert ("pmmh: rank plot" in html) == (chains > 1)


def test_a_very_wide_prior_is_compared_on_a_log_scale():
    model = hd.load_model("cir").with_priors(mu=hd.LogNormal(0, 4))
    result = hd.fit(model, simulated("cir", 150), seed=1, draws=100)
    kappa, mu, _ = hd.plot_prior_posterior(result).axes
    lower, upper = hd.summary(result).loc["mu", ["lower", "upper"]]
    assert (kappa.get_xscale(), mu.get_xscale()) == ("linear", "log")
    assert f"{100 * np.log(upper / lower) / (2 * 1.959964 * 4):.3g}%" in mu.get_xlabel()
    pyplot.close("all")
