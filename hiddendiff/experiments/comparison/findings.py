"""The findings that open a comparison's report, each from figures that the report shows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hiddendiff.analysis.verdicts import REJECTION_LEVEL, REJECTS, WEAK_EVIDENCE, verdict
from hiddendiff.experiments.comparison.text import estimates
from hiddendiff.plots.tables import as_text
from hiddendiff.results.answer import LEAST_ESS, MOST_R_HAT, SAMPLING
from hiddendiff.results.summaries import summary

if TYPE_CHECKING:
    from hiddendiff.experiments.comparison import Comparison

_SIMILAR_SPREAD = 1.25  # with an sd too small by this factor, a 95% interval covers 88%
_GROSS_SPREAD = 2  # an sd that is off by this factor is reported, marked or not
_AGREES = 0.5  # in exact posterior sds: an estimate nearer than this changes no conclusion
_MEANINGS = {
    "shape": "the observations' distribution has another shape",
    "largest": "at least one observation is too extreme for the model",
    "memory in level": "the observations are more predictable than the model allows",
    "memory in size": "the model misses some of the changes in volatility",
    "LOO-PIT": "observations that are left out do not fall where the model puts them",
}


def on_estimates(comparison: "Comparison") -> list[str]:
    """The most exact estimates at hand, and the half-life of a shock to the state."""
    if not comparison.results:
        return ["No method gave an answer."]
    result = comparison.reference or next(iter(comparison.results.values()))
    table = summary(result)
    model = comparison.model
    each = [
        f"{name} = {as_text(row.estimate)} ({as_text(row.lower)} to {as_text(row.upper)})"
        for name, row in table.iterrows()
    ]
    source = "The exact posterior" if comparison.reference else f"Method {result.attrs['method']}"
    findings = [f"{source} gives {', '.join(each)}, with 95% intervals."]
    constants = model.state_params(model.fixed | table["estimate"].to_dict())
    persistence = getattr(constants, "persistence", 0)
    if 0 < persistence < 1:
        half_life = f"{np.log(0.5) / np.log(persistence):.3g} steps"
        findings.append(f"At those values, a shock to the hidden state halves in {half_life}.")
    return findings


def on_agreement(comparison: "Comparison") -> list[str]:
    """Which methods are near the exact posterior's mean, and how far the others are."""
    rows = estimates(comparison).dropna(subset="distance").query("method != 'exact'")
    worst = rows.loc[rows["distance"].abs().groupby(rows["method"], sort=False).idxmax()]
    near = worst["distance"].abs() <= _AGREES
    findings = []
    if near.any():
        names = ", ".join(worst["method"][near])
        findings.append(f"Within half a posterior sd of the exact means: {names}.")
    if not near.all():
        far = (f"{r.method} ({r.distance:+g} on {r.parameter})" for r in worst[~near].itertuples())
        findings.append(f"Further from the exact means, in posterior sds: {', '.join(far)}.")
    return findings + _on_spreads(comparison)


def _on_spreads(comparison: "Comparison") -> list[str]:
    """The posteriors that are clearly too narrow or too wide, each by its worst parameter."""
    table = comparison.table
    is_gross = (table["spread"] > _GROSS_SPREAD) | (table["spread"] < 1 / _GROSS_SPREAD)
    rows = table[(table["spread_exceeds"].fillna(False) | is_gross) & (table["kind"] != SAMPLING)]
    narrow = rows[rows["spread"] < 1 / _SIMILAR_SPREAD].sort_values("spread")
    wide = rows[rows["spread"] > _SIMILAR_SPREAD].sort_values("spread", ascending=False)
    findings = []
    for fault, faulty in {"narrow": narrow, "wide": wide}.items():
        worst = faulty.drop_duplicates("method").itertuples()
        if listed := ", ".join(f"{r.method} ({r.spread:.2f} on {r.parameter})" for r in worst):
            findings.append(f"Too {fault}, in sds over the exact one: {listed}.")
    return findings


def judged_chains(comparison: "Comparison") -> pd.DataFrame:
    """The samplers' diagnostics and verdicts, rounded so that no failure shows as a pass."""
    rows = comparison.table.dropna(subset="ess").reset_index(drop=True)
    table = rows[["method", "parameter"]].join(np.floor(rows[["ess", "ess_tail"]]))
    table = table.assign(r_hat=np.ceil(1000 * rows["r_hat"]) / 1000, mcse_sd=rows["mcse_sd"])
    passes = (table[["ess", "ess_tail"]].min(axis=1) >= LEAST_ESS) & (table["r_hat"] <= MOST_R_HAT)
    return table.assign(verdict=np.where(passes, "passes", "fails"))


def on_chains(chains: pd.DataFrame) -> list[str]:
    """Which samplers pass, given the table of `judged_chains`."""
    passes = (chains["verdict"] == "passes").groupby(chains["method"], sort=False).all()
    groups = {"sound": passes.index[passes], "too poor to trust the draws": passes.index[~passes]}
    return [
        f"R-hat and the effective sample sizes are {quality} for {', '.join(names)}."
        for quality, names in groups.items()
        if len(names)
    ]


def judged_tests(tests: pd.DataFrame) -> pd.DataFrame:
    """The table of tests, with a verdict on each p-value."""
    return tests.assign(verdict=tests["p_value"].map(verdict))


def on_fit(tests: pd.DataFrame) -> list[str]:
    """What the tests hold against the model, given the table of `judged_tests`."""

    def reasons(wanted: str) -> str:
        failed = tests["p_value"][tests["verdict"] == wanted]
        return "; ".join(
            f"{meaning} (p = {as_text(p)})"
            for test, p in failed.items()
            for key, meaning in _MEANINGS.items()
            if str(test).startswith(key)
        )

    findings = []
    if strong := reasons(REJECTS):
        findings.append(
            f"At least one check rejects the model at the 1% level: {strong}. Among {len(tests)} "
            f"tests, that happens by chance to up to {REJECTION_LEVEL * len(tests):.0%} of right models."
        )
    if weak := reasons(WEAK_EVIDENCE):
        findings.append(
            f"There is weak evidence that {weak}. Among {len(tests)} tests, a p-value under 0.05 "
            f"turns up by chance for up to {0.05 * len(tests):.0%} of right models."
        )
    smallest = as_text(tests["p_value"].min())
    return findings or [f"No check rejects the model: the smallest p-value is {smallest}."]
