"""Methods and analyses ask of a filter only what `filtering.base` declares."""

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff import filtering
from hiddendiff.filtering.quadrature import Quadrature

from helpers import gaussian_model


class Only:
    """An object with all its members hidden but those of a protocol."""

    def __init__(self, protocol, whole):
        self.allowed = {*vars(protocol), *protocol.__annotations__}
        self.whole = whole

    def __getattr__(self, name):
        assert name in self.allowed, f"{name} is not in the protocol"
        return hidden(getattr(self.whole, name))


def hidden(value):
    if isinstance(value, filtering.Smoother):
        return Only(filtering.Smoother, value)
    if callable(value):
        return lambda *arguments, **keywords: hidden(value(*arguments, **keywords))
    return value


def everything(model, y):
    result = hd.fit(model, y[:-2], seed=1, draws=100, chains=1, cores=1)
    result = hd.update(result, y[-2:], seed=1, cores=1)
    return [
        hd.summary(result),
        hd.states(result, draws=3, cores=1),
        hd.state_paths(result, 2, seed=1),
        hd.forecast(result, 2, draws=3, seed=1),
        hd.residuals(result, draws=2, seed=1, cores=1),
        hd.check(result, draws=2, seed=1, cores=1).log_likelihood["y"].to_dataframe(),
        hd.backtest(model.fix(**model.values), y, start=55, horizon=2, seed=1, cores=1).table,
    ]


def test_a_filter_that_offers_only_the_protocol_serves_every_entry_point(monkeypatch):
    model = gaussian_model().fix(mu=0.5, phi=0.8)
    y = model.simulate(60, 1)["y"]
    usual, made = everything(model, y), []

    def behind_the_protocol(*arguments):
        made.append(Only(filtering.Filter, Quadrature(*arguments)))
        return made[-1]

    monkeypatch.setattr(filtering, "Quadrature", behind_the_protocol)
    for found, expected in zip(everything(model, y), usual, strict=True):
        pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(AssertionError, match="not in the protocol"):
        made[0]._batch(model.values, filtering.Accuracy())


def test_the_checks_by_refinement_serve_a_state_that_is_a_pair():
    """Two AR(1) components seen through their sum, on a dense grid, against the joint normal law."""
    from scipy import stats

    from hiddendiff.filtering import reference
    from hiddendiff.filtering.dataset import observe

    phis, y = (0.9, -0.3), np.random.default_rng(1).normal(size=15)

    class Pair(filtering.Filter):
        gradient = first_nodes = smoothers = None

        def evaluate(self, values, accuracy, *rest):
            x = np.arange(-accuracy.n_sd, accuracy.n_sd, 1.2 * accuracy.shrink)
            h, signal = x[1] - x[0], np.add.outer(x, x).ravel()
            kernels = [h * stats.norm.pdf(x, p * x[:, None], (1 - p**2) ** 0.5) for p in phis]
            first, kernel = h * stats.norm.pdf(x), np.kron(*kernels)
            laws = reference.Laws(
                np.kron(first, first), lambda t: kernel, lambda t: stats.norm.pdf(y[t], signal)
            )
            return np.array([reference.forward(laws, len(y))[1]])

    lags = np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
    joint = stats.multivariate_normal(cov=sum(phi**lags for phi in phis) + np.eye(15))
    pair = Pair(gaussian_model(), observe(gaussian_model(), y))
    assert abs(pair.evaluate({}, filtering.Accuracy())[0] - joint.logpdf(y)) > 0.1
    assert pair.log_likelihood({}, 0.02) == pytest.approx(joint.logpdf(y), abs=0.02)
