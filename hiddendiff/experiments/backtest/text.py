"""A backtest in words: its verdict, how it fared against its rivals, and what was forecast."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from hiddendiff.analysis import verdicts
from hiddendiff.data.timeline import label
from hiddendiff.experiments.backtest.coverage_tests import breach_tests, without_overlap
from hiddendiff.model import Array
from hiddendiff.plots.tables import to_text, wrapped

if TYPE_CHECKING:
    from hiddendiff.experiments.backtest import Backtest

_LEAD_KEY = "lead: by how much the first row's log score is higher"
KEY = f"{_LEAD_KEY}; dm: Diebold and Mariano's test of that."
VERDICT_COLUMNS = ["breaches", "expected_breaches", "verdict"]
_INTERVAL = 0.9  # a series with no value at risk is judged by its central intervals of this level
_FEW_BREACHES = 5  # with fewer expected, a test misses even a doubled rate most of the time
_OPENINGS = {
    verdicts.REJECTS: "At least one of two tests rejects {} at the 1% level.",
    verdicts.WEAK_EVIDENCE: "There is weak evidence against {}.",
    verdicts.PASSES: "No test rejects {}.",
}


def describe(backtest: "Backtest") -> str:
    """What was forecast, in a sentence."""
    plan = backtest.plan
    scores = backtest.table["log_score"]
    steps = "1 step" if plan.horizon == 1 else f"{plan.horizon} steps"
    span = f"from {label(scores.index[0])} to {label(scores.index[-1])}"
    window = "an expanding window" if plan.window is None else f"a rolling window of {plan.window}"
    return f"{scores.count()} forecasts, {steps} ahead, {span}, on {window}."


def with_verdicts(scores: pd.DataFrame) -> pd.DataFrame:
    """The scores, with the harsher of the verdicts on each row's breaches, if it has any."""
    if "breaches" not in scores:
        return scores
    least = scores[["rate_p_value", "independence_p_value"]].min(axis=1)
    return scores.assign(verdict=least.map(verdicts.verdict))


def verdict_key(horizon: int) -> str:
    """How to read the column of verdicts."""
    key = (
        "The verdict is the harsher of two tests, of the breaches' rate and independence: a p-value "
        f"under {verdicts.REJECTION_LEVEL} rejects, and one under {verdicts.WEAK_LEVEL} is weak "
        f"evidence. So about {2 * verdicts.REJECTION_LEVEL:.0%} of right forecasts are rejected."
    )
    if horizon > 1:
        key += f" The tests take one forecast in {horizon}, so they may pass a count that is high."
    return key


def on_breaches(backtest: "Backtest") -> str:
    """The verdict on the value at risk, or else on the intervals, with the counts behind it."""
    table = backtest.table
    plan = backtest.plan
    if "breach" in table:
        chance = 1 - plan.risk_level
        breach = table["breach"]
        subject = f'the {100 * plan.risk_level:g}% value at risk of "{backtest.name}"'
    else:
        chance = 1 - _INTERVAL
        breach = (table["pit"] - 0.5).abs() > _INTERVAL / 2
        subject = f'the {_INTERVAL:.0%} forecast interval of "{backtest.name}"'
    breach = breach.where(table["log_score"].notna())
    tested = without_overlap(breach, plan.horizon)
    if not len(tested):
        return f"No observed day is left on which to test {subject}."
    rate_p, independence_p, _ = breach_tests(tested, chance)["p_value"]
    sentences = [_OPENINGS[verdicts.verdict(min(rate_p, independence_p))].format(subject)]
    counts = f"{_counts(tested, chance)} {_p(rate_p)}"
    if plan.horizon == 1:
        sentences.append(f"It was breached {counts}.")
    else:
        sentences.append(f"It was breached {_counts(without_overlap(breach, 1), chance)}.")
        sentences.append(
            f"The forecasts overlap, so the tests take one in {plan.horizon}: there it was "
            f"breached {counts}."
        )
    if plan.model.observation.discrete:
        sentences.append("A count on an end of the interval is judged by its randomised PIT.")
    if tested.sum() > 1:
        sentences.append(_on_clusters(independence_p))
    if chance * len(tested) < _FEW_BREACHES:
        sentences.append("With so few expected, the tests can find only a gross error.")
    return " ".join(sentences)


def _p(p_value: float) -> str:
    return f"(p = {p_value:.2g})"


def _counts(breach: Array, chance: float) -> str:
    times = "once" if breach.sum() == 1 else f"{breach.sum()} times"
    return f"{times} in {len(breach)}, where {chance * len(breach):.1f} were expected"


def _on_clusters(p_value: float) -> str:
    sentence = {
        verdicts.REJECTS: "Successive breaches are not independent",
        verdicts.WEAK_EVIDENCE: "There is weak evidence that successive breaches are dependent",
    }.get(verdicts.verdict(p_value), "Breaches show no sign of following each other")
    return f"{sentence} {_p(p_value)}."


def on_rivals(scores: pd.DataFrame) -> list[str]:
    """For each rival, which of the two forecast better, and how strong the evidence is."""
    findings = []
    for name, row in scores.iloc[1:].iterrows():
        side = "above" if row["lead"] > 0 else "below"
        evidence = {
            verdicts.REJECTS: "the test rejects equal skill at the 1% level",
            verdicts.WEAK_EVIDENCE: "weak evidence against equal skill",
            verdicts.PASSES: "the test does not reject equal skill",
        }.get(verdicts.verdict(row["dm_p_value"]))
        judged = "the days are too few, or the scores too alike, to test that"
        if evidence is not None:
            judged = f"{evidence} {_p(row['dm_p_value'])}"
        findings.append(
            f'Its log score is {abs(row["lead"]):.1f} {side} that of "{name}": {judged}.'
        )
    return findings


def findings(backtest: "Backtest", scores: pd.DataFrame) -> list[str]:
    """The verdict, and then the rivals."""
    return [on_breaches(backtest), *on_rivals(scores)]


def as_plain_text(backtest: "Backtest", others: Sequence["Backtest"], is_short: bool) -> str:
    """The findings over the scores. A short table leaves out the p-values, and fits a terminal."""
    scores = with_verdicts(backtest.compare(*others))
    opening = [wrapped(finding, "  ") for finding in findings(backtest, scores)]
    if "verdict" not in scores:
        key = KEY
    elif not is_short:
        key = f"{KEY} {verdict_key(backtest.plan.horizon)}"
    else:
        scores = scores[["log_score", "lead", *VERDICT_COLUMNS]]
        key = f"{_LEAD_KEY}. {verdict_key(backtest.plan.horizon)}"
    return "\n".join([*opening, "", wrapped(describe(backtest)), to_text(scores), wrapped(key)])
