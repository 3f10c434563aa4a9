import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.inference import many_series

from helpers import simulated

TABLE = pd.DataFrame(
    {name: simulated("cir", 200, seed) for seed, name in enumerate(["a", "b/c", "d"])}
)
TABLE = TABLE.set_axis(pd.bdate_range("2020-01-01", periods=200))
TABLE.iloc[:50, 2] = None


def assert_single_fits(results, method, **options):
    for name, y in TABLE.items():
        single, ours = hd.fit("cir", y, method, seed=1, **options), hd.select_series(results, name)
        pd.testing.assert_frame_equal(hd.summary(ours), hd.summary(single))
        pd.testing.assert_frame_equal(hd.summary(results).loc[name], hd.summary(single))
        assert hd.warnings_of(ours) == hd.warnings_of(single)


@pytest.mark.wide
@pytest.mark.parametrize(("method", "cores"), [("exact", 1), ("contrast-gmm", 2)])
def test_each_column_gets_its_single_fit_and_a_bad_one_loses_no_other(method, cores, tmp_path):
    with pytest.warns(hd.FailedSeriesWarning, match='"flat" has no fit.*constant'):
        results = hd.fit_each("cir", TABLE.assign(flat=1.0), method, seed=1, cores=cores)
    results = hd.load(hd.save(results, tmp_path / "all.nc"))
    assert_single_fits(results, method)
    assert hd.states(hd.select_series(results, "d"), draws=2).index.equals(TABLE.index)
    with pytest.raises(hd.DataError, match="constant"):
        hd.select_series(results, "flat")
    with pytest.raises(hd.DataError, match="select_series"):
        hd.states(results)


def test_dask_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert_single_fits(
            hd.fit_each("cir", TABLE, "qml", seed=1, scheduler=cluster.scheduler_address), "qml"
        )


@pytest.mark.wide
def test_an_interrupted_run_resumes_and_changed_data_are_fitted_again(tmp_path, monkeypatch):
    fit_member, fitted = many_series._fit_one, []

    def counted(*given):
        fitted.append(given[-1].name)
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit_member(*given)

    monkeypatch.setattr(many_series, "_fit_one", counted)
    with pytest.raises(KeyboardInterrupt):
        hd.fit_each("cir", TABLE, "qml", seed=1, cores=1, out=tmp_path)
    assert_single_fits(hd.fit_each("cir", TABLE, "qml", cores=1, out=tmp_path), "qml")
    hd.fit_each("cir", TABLE.assign(a=2 * TABLE["a"]), "qml", cores=1, out=tmp_path)
    assert fitted == ["a", "b/c", "d", "d", "a"]
    with pytest.raises(hd.DataError, match="differ in seed"):
        hd.fit_each("cir", TABLE, "qml", seed=2, out=tmp_path)
