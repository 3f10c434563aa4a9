"""Features crossed with entry points. Run with -s to see the counts of right, refused and wrong."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiddendiff as hd

from crossing import RETURNS, Dense, N, centre, posterior_of_mu, random_crossing

ONE = {"seed": 1, "cores": 1}
FORMS = {
    "zoned": lambda index: index.tz_localize("Asia/Tokyo"),
    "closing time": lambda index: index + pd.Timedelta(hours=16),
    "text": lambda index: index.strftime("%Y-%m-%d"),
    "periods": lambda index: index.to_period("D"),
    "dates": lambda index: pd.Index(index.date),
    "plain": lambda index: index,
}


def known_fit(case, rows=slice(None)):
    return hd.fit(case.model, case.data(rows), **case.keywords(rows), **ONE)


def with_free_mu(case):
    return case.model.with_priors(mu=hd.Normal(centre(case.law), 0.3))


def in_another_form(table, rng):
    return table.set_axis(FORMS[rng.choice(list(FORMS))](table.index))


def fit_is_the_grid_s(case, rng, folder):
    dense, result = Dense(case), known_fit(case)
    value = hd.log_likelihood(case.model, case.data(), {}, **case.keywords())
    assert_allclose([value, result.attrs["log_likelihood"]], dense.increments.sum(), atol=2e-3)
    states = hd.states(result, "filtered")
    assert states.index.equals(case.y.index)
    assert_allclose(states["mean"], dense.filtered @ dense.x, atol=0.01)
    pit = hd.residuals(result, seed=1)["pit"]
    assert pit.isna().tolist()[dense.first + 1 :] == np.isnan(dense.y).tolist()[dense.first + 1 :]
    for t in np.flatnonzero(~np.isnan(dense.y))[-20:]:
        below = [dense.predicted(t) @ dense.given_state(t).cdf(dense.y[t] - d) for d in (1e-9, 0)]
        assert below[0] - 1e-3 < pit.iloc[t] < below[1] + 1e-3


def update_is_the_whole_fit(case, rng, folder):
    result, known = known_fit(case, slice(60)), 60
    for stop in (61, int(rng.integers(62, N)), N):
        rows = slice(int(rng.choice([known, known - 3, 0])), stop)
        result = hd.update(
            result, in_another_form(case.data(rows), rng), **case.keywords(rows), **ONE
        )
        known = stop
    assert_allclose(result.attrs["log_likelihood"], Dense(case).increments.sum(), atol=2e-3)
    pd.testing.assert_frame_equal(
        hd.states(result), hd.states(known_fit(case)), check_freq=False, check_names=False
    )


def updated_posterior_is_the_grid_s(case, rng, folder):
    old, new = slice(N - 6), slice(N - 6, N)
    result = hd.fit(with_free_mu(case), case.data(old), **case.keywords(old), **ONE)
    table = hd.summary(hd.update(result, case.data(new), **case.keywords(new), **ONE))
    mean, sd = posterior_of_mu(case)
    error = sd / np.sqrt(1000)  # a quarter of the 4,000 draws count, at the least
    assert_allclose(table.loc["mu", ["estimate", "sd"]], [mean, sd], atol=4 * error)


def backtest_is_the_forecast_of_the_day_before(case, rng, folder):
    dense, horizon = Dense(case), int(rng.integers(1, 3))
    keywords = {"start": N - 8, "horizon": horizon, **case.keywords(), **ONE}
    table = hd.backtest(case.model, case.data(), **keywords).table
    days = np.arange(N - len(table), N)
    assert table.index.equals(case.y.index[days])
    assert table["log_score"].isna().tolist() == np.isnan(dense.y[days]).tolist()
    simulated = horizon == 2 and "lag" in case.features  # then each score's sd is at most 0.03
    for t in days[~np.isnan(dense.y[days])][-3:]:
        expected = dense.log_score(t, horizon)
        assert_allclose(
            table["log_score"][case.y.index[t]], expected, atol=0.12 if simulated else 5e-3
        )
    t = int(rng.choice(days))
    keywords = case.keywords(slice(t - horizon + 1, t + 1))
    ahead = hd.forecast(
        known_fit(case, slice(t - horizon + 1)), horizon, level=0.98, **keywords, seed=1
    )
    ahead = ahead.iloc[-1]
    if case.law in RETURNS:
        risks = ["value_at_risk", "expected_shortfall"]
        assert_allclose(
            table.loc[case.y.index[t], risks].astype(float),
            ahead[risks],
            atol=0.1 if simulated else 2e-3,
        )
    if horizon == 1:
        law, given = dense.predicted(t), dense.given_state(t)
        assert_allclose(ahead["y_mean"], law @ given.mean(), atol=2e-3, rtol=2e-3)
        for name, level in (("y_lower", 0.01), ("y_median", 0.5), ("y_upper", 0.99)):
            assert (
                law @ given.cdf(ahead[name] - 1e-9) - 3e-4
                < level
                < law @ given.cdf(ahead[name]) + 3e-4
            )


def order_and_labels_change_nothing(case, rng, folder):
    data, keywords = case.data(), case.keywords()
    if case.law == "realized" and not case.model.covariates.mean:
        data = data.iloc[:, ::-1].set_axis(["b", "a"], axis=1)
    if case.model.inputs:
        table = case.covariates.sample(frac=1, random_state=rng).sample(
            frac=1, axis=1, random_state=rng
        )
        table = in_another_form(table, rng).assign(unused="text")
        keywords["covariates"] = (
            table.rename_axis("date").reset_index() if rng.uniform() < 0.5 else table
        )
    value = hd.log_likelihood(case.model, in_another_form(data, rng), {}, **keywords)
    assert_allclose(value, Dense(case).increments.sum(), atol=2e-3)


def saving_changes_nothing(case, rng, folder):
    past, future = slice(N - 2), slice(N - 2, N)
    result = hd.fit(
        with_free_mu(case), case.data(past), "mle", intervals="wald", **case.keywords(past), **ONE
    )
    opened = hd.load(hd.save(result, folder / "fit.nc"))
    for analyse in (
        lambda each: hd.summary(hd.refit(each)),
        lambda each: hd.states(each, draws=2),
        lambda each: hd.forecast(each, 2, draws=2, paths=200, **case.keywords(future), seed=1),
        lambda each: hd.summary(hd.update(each, case.data(future), **case.keywords(future), **ONE)),
    ):
        pd.testing.assert_frame_equal(analyse(opened), analyse(result))


def a_column_of_many_is_its_single_fit(case, rng, folder):
    parts = {"whole": slice(None), "part": slice(None) if case.times is not None else slice(7, 70)}
    many = {name: case.data(rows) for name, rows in parts.items()}
    settings = {"intervals": "wald", **case.keywords(), **ONE}
    results = hd.fit_each(with_free_mu(case), many, "mle", **settings)
    ours = hd.select_series(hd.load(hd.save(results, folder / "many.nc")), "part")
    single = hd.fit(with_free_mu(case), many["part"], "mle", **settings)
    pd.testing.assert_frame_equal(hd.summary(ours), hd.summary(single))
    pd.testing.assert_frame_equal(hd.states(ours, draws=2), hd.states(single, draws=2))


IDENTITIES = [
    fit_is_the_grid_s,
    update_is_the_whole_fit,
    updated_posterior_is_the_grid_s,
    backtest_is_the_forecast_of_the_day_before,
    order_and_labels_change_nothing,
    saving_changes_nothing,
    a_column_of_many_is_its_single_fit,
]


@pytest.mark.parametrize("count", [35, pytest.param(500, marks=pytest.mark.slow)])
def test_no_crossing_is_wrong_and_few_are_refused(count, tmp_path):
    """A wrong answer counts as wrong even if it came with a warning."""
    counts, faults = Counter(right=0, refused=0, wrong=0), []
    for number in range(count):
        rng, identity = np.random.default_rng(number), IDENTITIES[number % len(IDENTITIES)]
        case, outcome = random_crossing(rng), "right"
        try:
            identity(case, rng, tmp_path)
        except (hd.HiddendiffError, AssertionError) as error:
            outcome = "wrong" if isinstance(error, AssertionError) else "refused"
            faults.append(f"{number} {outcome}: {identity.__name__}, {case}: {str(error)[:400]}")
        counts[outcome] += 1
    print(dict(counts), *faults, sep="\n")
    assert counts["wrong"] == 0
    assert counts["refused"] < count / 10
