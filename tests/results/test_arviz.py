"""ArviZ's own functions on a checked result, in whichever generation is installed."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import hiddendiff as hd
from hiddendiff.results.arviz_versions import arviz, uses_trees

from helpers import simulated


@pytest.mark.wide
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("gaps", [[], [0, 17, 18, 59]])
def test_arviz_takes_a_checked_result(gaps, tmp_path):
    az, y = arviz(), simulated("sv", 60).set_axis(pd.bdate_range("2020", periods=60))
    y.iloc[gaps] = np.nan
    fits = {name: hd.fit(name, y, seed=1, draws=100) for name in ("sv", "sv-ksc")}
    both = {name: hd.check(result, draws=120, seed=1) for name, result in fits.items()}
    checked, named = (
        hd.load(hd.save(both["sv"], tmp_path / "a.nc")),
        {} if uses_trees() else {"y": "y"},
    )
    assert list(az.summary(checked).index) == ["mu", "phi", "sigma"]
    predictive = az.plot_ppc_dist if uses_trees() else az.plot_ppc
    for plot in (az.plot_trace, az.plot_rank, az.plot_pair, az.plot_forest, predictive):
        plot(checked)
        assert pyplot.gcf().axes
        pyplot.close("all")
    az.plot_loo_pit(checked, **named)
    pyplot.close("all")
    assert az.loo(checked, pointwise=True).pareto_k.shape == (60 - len(gaps),)
    pit = np.asarray(az.loo_pit(checked)["y"] if uses_trees() else az.loo_pit(checked, **named))
    assert ((pit >= 0) & (pit <= 1)).sum() == 60 - len(gaps)
    assert set(az.compare(both).index) == set(both)
    if uses_trees():
        assert np.isfinite(az.loo_expectations(checked)[0]).all()
    assert list(hd.states(hd.check(checked, draws=4), draws=1).index) == list(y.index)
    assert hd.summary(hd.refit(checked)).equals(hd.summary(fits["sv"]))
