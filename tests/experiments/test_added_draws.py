"""A comparison as a mapping, with draws from elsewhere, and in ArviZ."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import hiddendiff as hd
from hiddendiff.results.arviz_versions import arviz, uses_trees
from hiddendiff.results.storage import as_netcdf

from helpers import fitted, quietly, simulated, warning_names

NAMES = ["kappa", "mu", "sigma2"]


@pytest.fixture(scope="module")
def original():
    return hd.compare("cir", simulated("cir", 200), ["exact", "qml"], seed=1, cores=1)


@pytest.fixture
def comparison(original):
    return replace(original, methods=list(original.methods), results=dict(original), failures={})


@pytest.fixture(scope="module")
def draws(original):
    """With the axes (chain, draw, parameter)."""
    return np.stack([original["exact"].posterior[name] for name in NAMES], axis=-1)


def by_name(draws):
    return dict(zip(NAMES, np.moveaxis(draws, -1, 0), strict=True))


def assert_holds(result, draws):
    np.testing.assert_allclose(
        np.stack([result.posterior[n] for n in NAMES], axis=-1), draws, 1e-12
    )


def test_a_comparison_is_a_mapping_that_equals_only_itself(comparison, original):
    assert isinstance(comparison, Mapping)
    assert (list(comparison), len(comparison)) == (["exact", "qml"], 2)
    assert "mle" not in comparison
    assert comparison.get("mle") is None
    assert dict(comparison.items())["qml"] is comparison["qml"]
    assert comparison != original
    assert len({comparison, comparison, original}) == 2
    assert replace(comparison, results={})


def test_added_draws_are_measured_and_marked(comparison, draws):
    assert len(comparison.table) == 6
    mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1)
    moved = mean + (draws - mean) * [1, 0.5, 1] + sd * [0.4, 0, 0]
    quietly(comparison.add, "moved", by_name(moved), seconds=3)
    rows = comparison.table.query("method == 'moved'")
    np.testing.assert_allclose(rows["distance"], [0.4, 0, 0], atol=1e-9)
    np.testing.assert_allclose(rows["spread"], [1, 0.5, 1])
    assert rows["distance_exceeds"].tolist() == [True, False, False]
    assert rows["spread_exceeds"].tolist() == [False, True, False]
    assert comparison.table.query("method == 'exact'")["distance_exceeds"].isna().all()
    kappa, mu, _ = (line.split() for line in str(comparison).splitlines() if line[:6] == "moved ")
    assert (kappa[-3:], mu[-2:]) == (["0.40*", "1.00", "3"], ["0.00", "0.50*"])
    with pytest.raises(hd.UnsupportedError, match="made elsewhere"):
        hd.refit(comparison["moved"])


def test_the_printed_table_fits_a_terminal_whatever_the_names(comparison, draws):
    comparison.add("a name of all of forty characters, as it", by_name(draws * 1e-5))
    assert max(map(len, str(comparison).splitlines())) <= 100
    assert "forty characters" in str(comparison)


def cmdstan_file(path, chain, warm_up=0, adapts=True, method="sample"):
    """As CmdStan writes one chain. Its warm-up is far off, and every hundredth draw diverges."""
    lines = ["# stan_version_major = 2", f"# method = {method} (Default)"]
    lines += [f"#     num_warmup = {2 * warm_up or 1000}", "#     thin = 2"]
    lines += [f"#     save_warmup = {'true' if warm_up else 'false (Default)'}"]
    lines += ["lp__,divergent__,x.1,sigma2,mu,kappa", *["-1,1,nan,50,50,50"] * warm_up]
    lines += ["# Adaptation terminated", "# Step size = 0.3"] if adapts else []
    for j, (kappa, mu, sigma2) in enumerate(chain.tolist()):
        lines.append(f"-1,{int(j % 100 == 0)},inf,{sigma2},{mu},{kappa}")
    lines += ["# ", "#  Elapsed Time: 1 seconds (Warm-up)", "#                2.5 seconds (Total)"]
    path.write_text("\n".join(lines))
    return path


@pytest.mark.parametrize(("warm_up", "adapts"), [(0, True), (7, True), (7, False)])
def test_cmdstan_s_files_are_read_without_their_warm_up(
    comparison, draws, tmp_path, warm_up, adapts
):
    files = [cmdstan_file(tmp_path / f"{j}.csv", c, warm_up, adapts) for j, c in enumerate(draws)]
    with pytest.warns(hd.DivergenceWarning, match="my stan: 40 of 4000"):
        result = comparison.add("my stan", files)["my stan"]
    assert_holds(result, draws)
    assert result.attrs["seconds"] == 10


def test_coda_s_files_and_netcdf_files_are_read(comparison, draws, tmp_path):
    table = pd.DataFrame(draws.reshape(-1, 3), columns=NAMES)
    table.insert(0, "CHAIN", np.repeat([1, 2, 3, 4], 1000))
    table.insert(1, "ITER", np.tile(np.arange(501, 1501), 4))
    table.to_csv(tmp_path / "coda.csv", quoting=2)
    table.to_csv(tmp_path / "coda2.csv", sep=";", decimal=",")
    table[NAMES][:1000].to_csv(tmp_path / "one.csv")
    posterior = xr.Dataset({n: (("chain", "draw"), each) for n, each in by_name(draws).items()})
    (tmp_path / "pymc.nc").write_bytes(as_netcdf(xr.DataTree.from_dict({"posterior": posterior})))
    for name in ("coda.csv", "coda2.csv", "pymc.nc", "one.csv"):
        comparison.add(name, str(tmp_path / name))
        assert_holds(comparison[name], draws[:1] if name == "one.csv" else draws)
        assert np.isnan(comparison[name].attrs["seconds"])


def test_a_file_with_a_hidden_path_s_many_columns_raises_no_warning(comparison, draws, tmp_path):
    path = pd.DataFrame(np.full((1000, 150), 0.5)).add_prefix("x.")
    pd.DataFrame(draws[0], columns=NAMES).join(path).to_csv(tmp_path / "wide.csv")
    with warnings.catch_warnings(action="error", category=pd.errors.PerformanceWarning):
        assert_holds(comparison.add("wide", tmp_path / "wide.csv")["wide"], draws[:1])


def test_a_saved_result_stays_what_it_is_and_must_be_of_the_same_problem(comparison, tmp_path):
    mle = fitted("cir", 200, "mle")
    comparison.add("mle", hd.save(mle, tmp_path / "mle.nc")).add("again", mle)
    assert hd.summary(comparison["mle"]).equals(hd.summary(mle))
    assert comparison.table["method"].unique().tolist() == ["exact", "qml", "mle", "again"]
    y = simulated("cir", 200)
    with pytest.raises(hd.DataError, match="other data"):
        comparison.add("other", hd.fit("cir", y + 0.01, "qml"))
    other = hd.fit(comparison.model.with_priors(mu=hd.Gamma(2, 2)), y, "qml")
    with pytest.raises(hd.DataError, match="other priors"):
        comparison.add("other", other)
    assert "other" in comparison.add("other", other["posterior"])


def test_what_cannot_be_added_is_refused_and_changes_nothing(comparison, draws, tmp_path):
    first = cmdstan_file(tmp_path / "1.csv", draws[0])
    short = cmdstan_file(tmp_path / "2.csv", draws[1, :700])
    optimum = cmdstan_file(tmp_path / "3.csv", draws[0, :1], method="optimize")
    (empty := tmp_path / "4.csv").write_text("")
    (prices := tmp_path / "5.csv").write_text("Date,Close\n2020-01-01,3\n")
    (damaged := tmp_path / "6.nc").write_bytes(b"\x89HDF and no more")
    refusals = {
        "from 700 to 1000 draws": [first, short],
        "Two chains are the same": [first, first],
        '"optimize", and holds no draws': optimum,
        "holds no draws": empty,
        "nothing for kappa.*Date, Close": prices,
        "different columns": [first, prices],
        "not a readable netCDF": damaged,
        "There is no file": tmp_path,
        "list of files is empty": tmp_path.glob("*.txt"),
    }
    for words, given in refusals.items():
        with pytest.raises(hd.DataError, match=words):
            comparison.add("mine", given)
    for name, words in {"qml": "has a result called", "stan": 'such as "my stan"'}.items():
        with pytest.raises(hd.OptionError, match=words):
            comparison.add(name, first)
    assert comparison.methods == list(comparison) == ["exact", "qml"]


@pytest.fixture
def uneven(comparison, draws):
    """With chains of four shapes, of which one pair disagree."""
    apart = draws[:2, :600] * np.array([1, 2])[:, None, None]
    comparison.add("apart", by_name(apart)).add("three", by_name(3 * draws[:3]))
    assert "ConvergenceWarning" in warning_names(comparison["apart"])
    return comparison


@pytest.mark.parametrize("length", [20, 150, 600])
def test_thinning_keeps_a_frequentist_estimate_and_its_interval(comparison, draws, length):
    thinned = comparison.add("short", by_name(draws[:, :length])).to_arviz()["posterior"]
    own = comparison["qml"].posterior
    table = hd.summary(comparison["qml"])
    kept = {name: thinned[name].sel({"method": "qml"}).values.ravel() for name in table.index}
    for name, values in kept.items():
        expected = table.loc[name, ["lower", "estimate", "upper"]]
        np.testing.assert_allclose(np.quantile(values, [0.025, 0.5, 0.975]), expected, rtol=1e-9)
        assert np.isin(values, own[name]).all()
    of_all = pd.DataFrame({name: own[name].values.ravel() for name in kept}).corr("spearman")
    np.testing.assert_allclose(pd.DataFrame(kept).corr("spearman"), of_all, atol=2 / length**0.5)


def test_to_arviz_keeps_real_draws_in_order_and_repeats_none(uneven):
    whole = uneven.to_arviz()
    mu = whole["posterior"]["mu"]
    assert dict(mu.sizes) == {"chain": 4, "draw": 300, "method": 4}
    own = uneven["three"].posterior["mu"].to_numpy().ravel()
    np.testing.assert_array_equal(mu.sel({"method": "three"}).values.ravel()[::2], own[::5])
    assert whole["methods"]["r_hat"].sel({"method": "qml"}).isnull().all()
    own_ess = whole["methods"]["ess"].sel({"method": "exact"})
    np.testing.assert_array_equal(own_ess, hd.summary(uneven["exact"])["ess"])
    chosen = uneven.to_arviz(["qml", "exact"], dim="estimator")["posterior"]["mu"]
    np.testing.assert_array_equal(chosen.sel(estimator="exact"), uneven["exact"].posterior["mu"])
    with pytest.raises(hd.OptionError, match='"mle" has no result'):
        uneven.to_arviz(["mle"])


@pytest.mark.wide
def test_arviz_s_summary_and_plots_tell_the_methods_apart(uneven):
    az, whole = arviz(), uneven.to_arviz()
    table = az.summary(whole, var_names="mu", round_to="none")
    means = whole["posterior"]["mu"].to_numpy().mean(axis=(0, 1))
    assert list(table.index) == [f"mu[{name}]" for name in uneven]
    np.testing.assert_allclose(table["mean"], means)
    assert (table["r_hat"] > 1.1).tolist() == [False, False, True, False]

    az.plot_forest(whole, var_names="mu", combined=True)
    axes = pyplot.gcf().axes[-1]
    points = [line.get_xydata() for line in axes.lines] + [
        c.get_offsets() for c in axes.collections
    ]
    centres = sorted(x for each in points if len(each) == 1 for x, _ in each if x)
    np.testing.assert_allclose(centres, sorted(means), rtol=0.15)

    (az.plot_dist if uses_trees() else az.plot_density)(whole, var_names="mu")
    curves = [max(a.lines, key=lambda line: len(line.get_xdata())) for a in pyplot.gcf().axes[:4]]
    centres = [np.average(curve.get_xdata(), weights=curve.get_ydata()) for curve in curves]
    np.testing.assert_allclose(centres, means, rtol=0.15)
    pyplot.close("all")


@pytest.mark.slow
def test_the_report_names_each_method_and_keeps_its_files_in_the_folder(
    comparison, draws, tmp_path
):
    comparison.add("a/../<b>", by_name(draws), description="a sampler in Fortran")
    comparison.add("A b", hd.Estimate(comparison.model.values))
    html = (comparison.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert "a sampler in Fortran" in html
    assert "Kalman quasi-maximum likelihood" in html
    assert "<b>" not in html
    assert {path.stem for path in tmp_path.glob("*.nc")} == {"exact", "qml", "a-b", "A-b_"}
    assert_holds(hd.load(tmp_path / "a-b.nc"), draws)


def test_draws_that_never_move_have_their_spread_marked(comparison):
    table = comparison.add("stuck", {name: np.full(200, 0.3) for name in NAMES}).table
    assert table.query("method == 'stuck'")["spread_exceeds"].tolist() == [True] * 3


@pytest.mark.parametrize("column", ["weight", "log_weight"])
def test_weighted_draws_are_refused_unless_their_weights_are_equal(comparison, draws, column):
    table = pd.DataFrame(draws[0], columns=NAMES)
    with pytest.raises(hd.DataError, match=f'column "{column}".*Resample'):
        comparison.add("weighted", table.assign(**{column: table["mu"]}))
    assert "equal" in comparison.add("equal", table.assign(**{column: 1.0}))
