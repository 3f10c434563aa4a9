"""Starting values come from the data's moments, and stay where the spec allows."""

import numpy as np
import pytest

import hiddendiff as hd
from hiddendiff.filtering.dataset import observe
from hiddendiff.methods.starts.candidates import describe_signal
from hiddendiff.methods.starts.search import Search

from helpers import gaussian_model, simulated


def search_for(model, y):
    return Search.of(model.without_values(), observe(model, y), model.space(), thorough=True)


def test_the_signal_s_moments_are_those_of_the_hidden_state():
    model = gaussian_model()  # a state of variance 1 and persistence 0.8
    signal = describe_signal(model, observe(model, model.simulate(50_000, 1)["y"]))
    # Four errors of the mean, the variance and the lag-1 correlation of such a series.
    assert signal.mean == pytest.approx(0.5, abs=4 * np.sqrt(9.3 / 50_000))
    assert signal.variance == pytest.approx(1, abs=4 * np.sqrt(11 / 50_000))
    assert signal.persistence == pytest.approx(0.8, abs=0.03)  # its table's spacing


@pytest.mark.parametrize("name", hd.list_models())
def test_every_start_and_scattered_point_lies_within_the_bounds(name):
    model = hd.load_model(name)
    search = search_for(model, simulated(name, 150))
    for points in search.candidates():
        for x, box in zip(search.space.constrain(points).T, model.boxes(), strict=True):
            assert box.holds(x).all()
    assert search.limits.interior(search.starts[0]).all()


def test_starts_follow_the_data_s_origin_and_unit_and_never_the_true_values():
    model = hd.load_model("vasicek").with_observation(hd.Additive())
    y = simulated("vasicek", 500)
    first = model.space().constrain(search_for(model, y).starts[0])
    other = model.with_values(kappa=3.0, mu=-7.0)
    moved = model.space().constrain(search_for(other, 10 * y + 3).starts[0])
    np.testing.assert_allclose(moved, first * [1, 10, 100, 100] + [0, 3, 0, 0], rtol=1e-6)
