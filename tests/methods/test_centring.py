"""Methods move a level together with the state's mean. No answer may depend on that."""

import numpy as np
import pytest

import hiddendiff as hd

from helpers import assert_matches_exact

MODEL = hd.load_model("cir-sv").fix(kappa=0.1, sigma2=0.3)
Y = MODEL.simulate(600, 1, {"mu": 1.0, "level": 0.0})["y"]
PLAIN = MODEL.with_bounds(level=(-1e3, np.inf))  # a bound, however far, turns the centring off


def test_a_centred_space_has_the_same_points_and_prior_density():
    plain, centred = MODEL.prior_space(), MODEL.centred(MODEL.prior_space())
    x = plain.draw(20, np.random.default_rng(1))
    u = centred.unconstrain(x)
    np.testing.assert_allclose(u[:, 1], x.sum(axis=1))
    np.testing.assert_allclose(centred.constrain(u), x)
    np.testing.assert_allclose(centred.log_prior(u), plain.log_prior(plain.unconstrain(x)))
    assert PLAIN.centred(PLAIN.space()).centring is None


def test_mle_gives_the_same_estimates_errors_and_intervals():
    ours, plain = (hd.summary(hd.fit(model, Y, "mle", seed=1)) for model in (MODEL, PLAIN))
    for column in ("estimate", "sd", "lower", "upper"):
        assert ((ours[column] - plain[column]) / plain["sd"]).tolist() == pytest.approx(
            [0, 0], abs=0.02
        )


def test_exact_gives_the_same_posterior():
    assert_matches_exact(hd.fit(MODEL, Y, seed=1), hd.fit(PLAIN, Y, seed=2))


@pytest.mark.wide
def test_volatility_bands_allow_for_a_level_that_differs_between_draws():
    result = hd.fit(MODEL.fix(sigma2=0.05), Y[:60], seed=1, draws=20, chains=1)
    result.posterior["mu"].values[:], result.posterior["level"].values[:] = (
        1.0,
        [-0.5] * 10 + [0.5] * 10,
    )
    band, paths = hd.states(result, draws=2), hd.state_paths(result, 2000, seed=1).to_numpy()
    volatility = np.exp((paths + np.tile(result.posterior["level"].values[0], 100)) / 2)
    for column, share in (
        ("volatility_lower", 0.05),
        ("volatility", 0.5),
        ("volatility_upper", 0.95),
    ):
        # Paths lie on nodes, which rounds each date's share; the errors cancel over the dates.
        assert (volatility < band[[column]].to_numpy()).mean() == pytest.approx(share, abs=0.02)
