"""The marks on gaps beyond Monte Carlo error: how often a right method gets one, and a wrong one."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import hiddendiff as hd
from hiddendiff.experiments.comparison import gaps

from helpers import simulated

LEVEL = 1e-4  # the chance that a calibrated mark fails one of these checks, on either side


def chains(rng, shape, correlation):
    """Stationary Markov chains of standard normal draws, along the last axis."""
    shocks = rng.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


def runs(rng, count, shared=0.04):
    """A filter's runs of standard normal draws, each off by an error of the variance `shared`."""
    own = np.sqrt(1 - shared) * rng.standard_normal((count, 1000))
    return own + np.sqrt(shared) * rng.standard_normal((count, 1))


def marks(draws, exact, are_runs=False):
    """Whether the distance is marked, and whether the spread is."""
    kurtosis = gaps.shared_kurtosis(draws, exact)
    ours = gaps.errors_of_runs(draws) if are_runs else gaps.errors_of_chains(draws, kurtosis)
    theirs = gaps.errors_of_chains(exact, kurtosis)
    return (
        abs(draws.mean() - exact.mean()) > ours.estimate.joined(theirs.estimate).limit,
        abs(np.log(draws.std(ddof=1) / exact.std(ddof=1)))
        > ours.log_sd.joined(theirs.log_sd).limit,
    )


# Each gives a right method's draws on a normal scale, and the map to the parameter's own.
RIGHT = {
    "independent": (lambda rng: chains(rng, (1, 1000), 0), np.asarray),
    "slow chains": (lambda rng: chains(rng, (4, 1000), 0.9), np.asarray),
    "skewed": (lambda rng: chains(rng, (4, 1000), 0.7), lambda z: np.exp(z / 2)),
    "four runs": (lambda rng: runs(rng, 4), np.asarray),
}


@pytest.mark.parametrize(
    "pairs",
    [pytest.param(600, marks=pytest.mark.wide), pytest.param(10000, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("case", RIGHT)
def test_a_right_method_is_marked_no_more_often_than_stated(case, pairs):
    rng = np.random.default_rng(1)
    make, to_own = RIGHT[case]
    counts = sum(
        np.array(marks(to_own(make(rng)), to_own(chains(rng, (4, 1000), 0.3)), "runs" in case))
        for _ in range(pairs)
    )
    print(f"\n{case}: of {pairs}, {counts[0]} distances and {counts[1]} spreads are marked")
    assert counts.max() <= stats.binom.isf(LEVEL, pairs, gaps.FALSE_ALARMS)


def test_a_gap_of_six_errors_is_marked():
    """With a correlation r, n draws count as n (1 − r) / (1 + r); and their squares likewise, with r²."""
    rng = np.random.default_rng(1)
    error_of_mean = np.sqrt((1.5 / 0.5 + 1) / 4000)
    error_of_log_sd = np.sqrt((1.25 / 0.75 + 1) / 4000 / 2)
    found = []
    for _ in range(20):
        draws, exact = chains(rng, (4, 1000), 0.5), chains(rng, (4, 1000), 0)
        found.append(marks(draws + 6 * error_of_mean, exact)[0])
        found.append(marks(draws * np.exp(-6 * error_of_log_sd), exact)[1])
    assert found.count(False) <= stats.binom.isf(LEVEL, len(found), stats.norm.sf(3))


def test_one_wild_draw_does_not_excuse_the_spread_that_it_causes():
    rng = np.random.default_rng(1)
    draws, exact = chains(rng, (2, 4, 1000), 0.3)
    draws[0, 500] = np.sqrt(draws.size)  # it doubles the variance
    assert marks(draws, exact)[1]


def test_the_limit_of_four_runs_is_student_s():
    error = gaps.errors_of_runs(runs(np.random.default_rng(1), 4)).estimate
    assert error.limit / error.size == pytest.approx(9.22, abs=0.005)


def test_a_large_distance_has_the_error_of_the_exact_sd_too():
    """For n independent normal draws, the sd has the relative error 1 / √(2n)."""

    def normal(model, y, rng, mean):
        return {"mu": rng.normal(mean, 0.1, (4, 1000))}

    model, y = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2), simulated("cir", 50)
    far, exact = (hd.fit(model, y, hd.Method("n", normal), seed=m, mean=m) for m in (2, 1))
    row = gaps.gaps(far, exact).loc["mu"]
    # An estimate of the kurtosis, or of an effective size, is off by a few percent.
    assert row["distance_mcse"] == pytest.approx(np.sqrt(2 / 4000 + 10**2 / 8000), rel=0.15)
    assert row["distance_limit"] == pytest.approx(3 * np.sqrt(2 / 4000), rel=0.15)


def assert_standard(table, may_overstate=False):
    """Over independent pairs of right answers, each gap in units of its error has the variance 1."""
    for scores in (
        table["distance"] / table["distance_mcse"],
        np.log(table["spread"]) * table["spread"] / table["spread_mcse"],
    ):
        print(
            f"\nroot mean square of {len(scores)} gaps over their errors: {np.mean(scores**2) ** 0.5}"
        )
        low, high = stats.chi2.ppf([LEVEL, 1 - LEVEL], len(scores))
        assert (0 if may_overstate else low) < np.sum(scores**2) < high
    marked = table[gaps.VERDICTS].sum()
    assert marked.max() <= stats.binom.isf(LEVEL, len(table), gaps.FALSE_ALARMS)


@pytest.mark.wide
def test_the_table_s_errors_are_those_that_repeated_runs_show():
    def slow_chains(model, y, rng):
        return {name: 1 + 0.1 * chains(rng, (4, 500), 0.7) for name in model.free}

    y, method = simulated("cir", 50), hd.Method("chains", slow_chains)
    results = [hd.fit("cir", y, method, seed=seed) for seed in range(100)]
    assert_standard(pd.concat(map(gaps.gaps, results[::2], results[1::2])))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "sequential"])
def test_so_are_they_for_the_exact_posterior_against_itself(method):
    model = hd.load_model("cir").fix(mu=1.0, sigma2=0.2)
    y = simulated("cir", 100)
    own = (hd.fit(model, y, method, seed=seed, cores=1) for seed in range(100))
    exact = (hd.fit(model, y, seed=seed, cores=1) for seed in range(100, 200))
    # The error of "sequential" is only a bound: see `gaps._errors_of_sample`.
    assert_standard(pd.concat(map(gaps.gaps, own, exact)), may_overstate=method == "sequential")
