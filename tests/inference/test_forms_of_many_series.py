"""However many series are given, each one's result is that of its single fit."""

import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import hiddendiff as hd
from hiddendiff.inference import many_series
from hiddendiff.results.arviz_versions import unpack
from hiddendiff.results.container import inputs_of

from helpers import ROOT

RNG = np.random.default_rng(3)
DAYS = pd.date_range("2021-01-04", periods=70, name="date")
CALENDARS = {"north": DAYS[:50][DAYS[:50].day_of_week < 5], "south": DAYS[20:60]}
WEATHER = pd.DataFrame({"rain": RNG.normal(size=70)}, DAYS)
PARTS = {
    name: pd.DataFrame(
        {
            "cases": RNG.poisson(8, len(days)),
            "people": RNG.uniform(1, 2, len(days)),
            "shift": np.resize(["day", "late", "night"], len(days)),
        },
        days,
    ).join(WEATHER)
    for name, days in CALENDARS.items()
}
LONG = pd.concat(PARTS, names=["region"]).reset_index()
COUNTS = hd.Model(hd.AR1(), hd.Counts("poisson", exposure="people"))
COUNTS = COUNTS.with_covariates(level=["rain", "shift"])
COUNTS = COUNTS.fix(mu=1.7, phi=0.5, sigma=0.2, level_rain=0.1, level_shift=0.2)
QUICK = {"seed": 1, "cores": 1}


def rates(n, seed):
    return hd.load_model("cir").simulate(n, seed)["y"]


def assert_same(ours, single):
    """Every stored number, the index and the warnings."""
    assert unpack(ours).keys() == unpack(single).keys()
    for name, group in unpack(single).items():
        xr.testing.assert_equal(unpack(ours)[name], group)
    pd.testing.assert_index_equal(inputs_of(ours)[0].index, inputs_of(single)[0].index)
    assert hd.warnings_of(ours) == hd.warnings_of(single)
    assert ours.attrs.get("log_likelihood") == single.attrs.get("log_likelihood")


@pytest.fixture(scope="module")
def singles():
    return {n: hd.fit(COUNTS, part["cases"], covariates=part, **QUICK) for n, part in PARTS.items()}


def each(column):
    return {name: part[column] for name, part in PARTS.items()}


FORMS = {
    "shuffled": (LONG.sample(frac=1, random_state=0), {"by": "region"}),
    "dates in the index": (LONG.set_index("date")[::-1], {"by": "region"}),
    "both in the index": (LONG.set_index(["date", "region"]), {"by": "region"}),
    "polars": (pl.from_pandas(LONG), {"by": "region"}),
    "a dict of columns": (LONG.to_dict("list"), {"by": "region"}),
    "a spare column": (LONG.assign(deaths=0), {"by": "region", "column": "cases"}),
    "shared and own": (LONG.drop(columns="rain"), {"by": "region", "covariates": WEATHER[::-1]}),
    "long covariates": (
        LONG[["region", "date", "cases"]],
        {"by": "region", "covariates": LONG.drop(columns="cases")[::-1]},
    ),
    "a dict of tables": (PARTS, {}),
    "two dicts": (each("cases"), {"covariates": PARTS}),
    "own, in two places": (
        LONG.drop(columns="people"),
        {"by": "region", "covariates": {n: p[["people"]] for n, p in PARTS.items()}},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_covariates_and_exposure_reach_their_own_series(form, singles):
    table, keywords = FORMS[form]
    results = hd.fit_each(COUNTS, table, **keywords, **QUICK)
    for name, single in singles.items():
        assert_same(hd.select_series(results, name), single)


def test_a_saved_series_serves_states_forecasts_and_updates(singles, tmp_path):
    results = hd.fit_each(COUNTS, LONG, by="region", **QUICK)
    loaded = hd.load(hd.save(results, tmp_path / "all.nc"))
    later = WEATHER[60:62].assign(people=1.5, shift="late")

    def uses(result):
        updated = hd.update(result, pd.Series([7, 9], later.index), covariates=later, **QUICK)
        ahead = hd.forecast(result, 2, covariates=later, draws=1, paths=200, seed=1)
        return ahead, hd.states(updated, draws=1, cores=1)

    pairs = zip(uses(hd.select_series(loaded, "south")), uses(singles["south"]), strict=True)
    for ours, single in pairs:
        pd.testing.assert_frame_equal(ours, single, check_freq=False)


A = rates(40, 1)
B = rates(55, 2)
INDEXES = {
    "lists": (A.tolist(), B.to_numpy()),
    "zones": (
        A.set_axis(DAYS[:40].tz_localize("Asia/Tokyo")),
        B[:40].set_axis(DAYS[:40].tz_localize("Asia/Tokyo").tz_convert("UTC")),
    ),
    "periods and days": (
        A.set_axis(pd.period_range("2020-01", periods=40, freq="M")),
        B.set_axis(DAYS[:55]),
    ),
    "dates and none": (A.set_axis(DAYS[:40]), B.tolist()),
    "text and years": (A.set_axis(DAYS[:40].strftime("%d.%m.%Y")), B.set_axis(range(1950, 2005))),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_each_series_keeps_its_own_rows(kind, tmp_path):
    table = dict(zip("ab", INDEXES[kind], strict=True))
    results = hd.fit_each("cir", table | {"bad": [1.0, 2.0]}, "ekf", **QUICK)
    loaded = hd.load(hd.save(results, tmp_path / "all.nc"))
    assert loaded.attrs["format_version"] == 3
    for name, y in table.items():
        assert_same(hd.select_series(loaded, name), hd.fit("cir", y, "ekf", **QUICK))


@pytest.mark.parametrize("time", ["year", "t", "ds", "year and month"])
def test_a_long_table_is_sorted_by_whatever_tells_its_time(time):
    steps = np.arange(40)
    columns = {
        "year": {"year": 1950 + steps},
        "t": {"t": steps},
        "ds": {"ds": DAYS[:40].strftime("%Y-%m-%d")},
        "year and month": {"month": steps % 12 + 1, "year": 2000 + steps // 12},
    }[time]
    table = pd.concat(pd.DataFrame({"id": k, **columns, "rate": k * A}) for k in (1, 2))
    results = hd.fit_each("cir", table.sample(frac=1, random_state=0), "qml", by="id", **QUICK)
    assert inputs_of(hd.select_series(results, 2))[0].tolist() == (2 * A).tolist()


def test_times_by_series_and_as_a_column():
    times = {"a": np.r_[0:20, 22:42], "b": np.arange(55)}
    single = hd.fit("cir", A, "qml", times=times["a"], **QUICK)
    results = hd.fit_each("cir", {"a": A, "b": B}, "qml", times=times, **QUICK)
    assert_same(hd.select_series(results, "a"), single)
    long = pd.DataFrame(
        {"id": ["a"] * 40 + ["b"] * 55, "y": np.r_[A, B], "at": np.r_[*times.values()]}
    )
    results = hd.fit_each("cir", long[::-1], "qml", by="id", times="at", **QUICK)
    assert hd.summary(results).loc["a"].equals(hd.summary(single))


def test_two_levels_of_column_names():
    table = pd.DataFrame({("rate", "a"): A, ("rate", "b"): 2 * A})
    results = hd.fit_each("cir", table, "qml", **QUICK)
    assert results.attrs["format_version"] == 2
    for name in ("b", ("rate", "b")):
        assert_same(hd.select_series(results, name), hd.fit("cir", 2 * A, "qml", **QUICK))
    table["yield", "a"] = 3 * A
    names = hd.summary(hd.fit_each("cir", table, "qml", **QUICK)).index.unique("series")
    assert list(names) == ["rate a", "rate b", "yield a"]


@pytest.mark.parametrize("form", ["dict", "long", "levels", "covariates"])
def test_realized_measures_for_many_series(form):
    model = hd.load_model("realized-sv")
    pairs = {
        n: model.simulate(40, s)[["y", "measure"]].set_axis(DAYS[:40]) for s, n in enumerate("ab")
    }
    model = model.fix(**model.values)
    wide = pd.concat(pairs, axis=1).swaplevel(axis=1)
    table, keywords = {
        "dict": (pairs, {}),
        "long": (pd.concat(pairs, names=["id"]).iloc[::-1, ::-1], {"by": "id"}),
        "levels": (wide, {}),
        "covariates": (wide["y"], {"covariates": wide["measure"].iloc[::-1, ::-1]}),
    }[form]
    results = hd.fit_each(model, table, **keywords, **QUICK)
    assert_same(hd.select_series(results, "b"), hd.fit(model, pairs["b"], **QUICK))
    with pytest.raises(hd.UnsupportedError, match="one column"):
        hd.fit_each(model, wide["y"], **QUICK)


SLIM = LONG[["region", "date", "cases"]]


@pytest.mark.parametrize(
    "table",
    [
        SLIM,
        SLIM.sort_values("date").set_index("date"),
        SLIM.set_index(["region", "date"]),
        SLIM.drop(columns="date"),
        SLIM.to_dict("list"),
        SLIM.assign(region=SLIM["region"].factorize()[0]),
        pd.DataFrame(
            {"region": np.repeat([1, 2], 40), "t": np.tile(range(40), 2), "y": np.r_[A, A]}
        ),
    ],
)
def test_a_long_table_without_by_is_refused(table):
    with pytest.raises(hd.DataError, match='by="region"'):
        hd.fit_each("poisson-ar1", table, **QUICK)


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (SLIM, {"by": "regoin"}, 'Did you mean "region"'),
        (SLIM.assign(deaths=1), {"by": "region"}, "column="),
        (pd.concat([SLIM, SLIM[:1]]), {"by": "region"}, '"north" has two rows for 2021-01-04'),
        (SLIM.assign(region=SLIM["region"].shift()), {"by": "region"}, "Row 0.*no name"),
        (SLIM, {"by": "region", "times": {"north": [1]}}, 'not for "south"'),
        (each("cases"), {"column": "cases"}, "needs by="),
    ],
)
def test_a_table_that_cannot_be_parted_says_why(table, keywords, message):
    with pytest.raises(hd.DataError, match=message):
        hd.fit_each("poisson-ar1", table, **keywords, **QUICK)


@pytest.fixture
def fitted(monkeypatch):
    """The names of the series that are fitted, and not loaded."""
    names = []
    fit_member = many_series._fit_one
    monkeypatch.setattr(
        many_series, "_fit_one", lambda *given: names.append(given[-1].name) or fit_member(*given)
    )
    return names


def test_damaged_files_are_made_again_and_the_others_are_kept(tmp_path, fitted):
    table = {"a": A, "b": B, "c": 2 * B}
    first = hd.fit_each("cir", table, "qml", out=tmp_path, cores=1)
    file = next(tmp_path.glob("a-*"))
    file.write_bytes(file.read_bytes()[:3000])
    (tmp_path / "fits.json").write_text('{"format": 2, "mod')
    with pytest.raises(hd.DataError, match="differ in method"):
        hd.fit_each("cir", table, "ekf", out=tmp_path, cores=1)
    again = hd.fit_each("cir", table, "qml", out=tmp_path, cores=1)
    assert fitted == ["a", "b", "c", "a"]
    pd.testing.assert_frame_equal(hd.summary(again), hd.summary(first))


def test_a_folder_of_format_2_resumes_from_a_dict_too(tmp_path, fitted):
    folder = ROOT / "tests" / "results" / "format-2"
    many = hd.load(folder / "many.nc")
    table = many["observed_data"]["y"].to_pandas().T.rename_axis(index=None, columns=None)
    out = shutil.copytree(folder / "fits", tmp_path / "fits")
    hd.fit_each(hd.model_of(many), dict(table), out=out, draws=20, chains=1, cores=1)
    assert not fitted


def test_a_stored_result_of_format_3_opens():
    many = hd.load(ROOT / "tests" / "results" / "format-3" / "many.nc")
    assert many.attrs["format_version"] == 3
    days = {
        "a": pd.bdate_range("2021-01-04", periods=30),
        "b": DAYS[10:45].tz_localize("Asia/Tokyo"),
    }
    for name, index in days.items():
        result = hd.select_series(many, name)
        assert list(hd.states(result, draws=2, cores=1).index) == list(index)
        seed = {"a": 1, "b": 2}[name]
        simulated = hd.load_model("local-level").simulate(len(index), seed)["y"]
        np.testing.assert_allclose(inputs_of(result)[0], simulated)


@pytest.mark.parametrize(("time", "first"), [("t", 0), ("year", 1950)])
def test_tables_and_shared_covariates_are_matched_by_their_column_of_time(time, first):
    model = hd.load_model("local-level").with_covariates(mean=["x"])
    table = pd.DataFrame({time: first + np.arange(40), "y": A.to_numpy()})
    shared = pd.DataFrame({time: first + np.arange(45), "x": np.sin(np.arange(45))})
    backwards = shared[::-1].reset_index(drop=True)
    for given, by in ((table.assign(id="a"), "id"), ({"a": table[::-1]}, None)):
        results = hd.fit_each(model, given, "qml", by=by, covariates=backwards, **QUICK)
        y, _, covariates = inputs_of(hd.select_series(results, "a"))
        np.testing.assert_array_equal(y, A)
        np.testing.assert_array_equal(covariates["x"], shared["x"][:40])
