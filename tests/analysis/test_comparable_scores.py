"""Two models' scores on one series cover the same observations, or the comparison is refused."""

import numpy as np
import pytest
from scipy import special

import hiddendiff as hd
from hiddendiff.results.arviz_versions import arviz

from helpers import gaussian_model, kalman, known, quietly, simulated

PLAIN = gaussian_model().fix(phi=0.8, sigma=0.6)
LAGGED = PLAIN.with_covariates(mean=["lag2"]).fix(mean_lag2=0.2)
Y = gaussian_model().simulate(60, 1)["y"].to_numpy() + np.r_[2.0, np.zeros(59)]


def evidence_by_kalman(y):
    grid, step = np.linspace(-4, 5, 91, retstep=True)
    heights = [kalman(y, 0.3, mu, 0.8, 0.6).llf - mu**2 / 18 for mu in grid]
    return special.logsumexp(heights) + np.log(step / np.sqrt(18 * np.pi))


def test_a_bayes_factor_leaves_out_for_both_what_one_model_takes_as_given():
    plain, lagged = (hd.fit(model, Y, seed=1) for model in (PLAIN, LAGGED))
    given = np.full(2, np.nan)
    expected = evidence_by_kalman(np.r_[given, Y[2:] - 0.2 * Y[:-2]])
    expected -= evidence_by_kalman(np.r_[given, Y[2:]])
    # Each evidence errs by about 0.005, and the share of two observations by 0.01.
    assert quietly(hd.log_bayes_factor, lagged, plain) == pytest.approx(expected, abs=0.05)
    assert quietly(hd.log_evidence, plain) == pytest.approx(evidence_by_kalman(Y), abs=0.02)
    with pytest.warns(hd.ComparabilityWarning, match="first 2 observation"):
        hd.log_evidence(lagged)
    with pytest.raises(hd.DataError, match="same series"):
        hd.log_bayes_factor(plain, hd.fit(PLAIN, 2 * Y, seed=1))


@pytest.mark.parametrize(("other", "given"), [(LAGGED, 2), (PLAIN.with_initial("flat"), 1)])
def test_leave_one_out_is_refused_until_both_score_the_same_rows(other, given):
    results = {"plain": hd.fit(PLAIN, Y, seed=1), "other": hd.fit(other, Y, seed=1)}
    checked = {name: hd.check(each, draws=100, seed=1) for name, each in results.items()}
    with pytest.raises(ValueError, match=r"(?i)number of observations"):
        arviz().compare(checked)
    checked["plain"] = hd.check(checked["plain"], draws=100, given=given, seed=1)
    assert len(arviz().compare(checked)) == 2
    for each in checked.values():
        assert each["log_likelihood"]["time"].to_numpy().tolist() == list(range(given, 60))
        assert len(hd.states(each, draws=1)) == 60


def test_a_realized_measure_helps_the_returns_score_and_has_no_comparable_evidence():
    table = simulated("realized-sv", 400)
    realized = hd.load_model("realized-sv").fix(phi=0.97, sigma=0.2, bias=-0.4, measure_sd=0.4)
    plain = hd.load_model("sv").fix(phi=0.97, sigma=0.2)
    results = {"realized": hd.fit(realized, table, seed=1), "sv": hd.fit(plain, table["y"], seed=1)}
    checked = {name: hd.check(each, draws=100, seed=1) for name, each in results.items()}
    assert arviz().compare(checked).index[0] == "realized"
    with pytest.raises(hd.DataError, match="covers that measure too"):
        hd.log_bayes_factor(*results.values())
    with pytest.warns(hd.ComparabilityWarning, match="realized measure"):
        hd.log_evidence(results["realized"])


def test_the_evidence_of_known_values_is_their_likelihood():
    expected = kalman(Y, 0.3, 0.5, 0.8, 0.6).llf
    assert hd.log_evidence(known(gaussian_model(), Y)) == pytest.approx(expected, abs=1e-3)
