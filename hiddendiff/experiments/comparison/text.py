"""A comparison in words: its table with notes, and findings from the figures that the report shows."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hiddendiff.analysis.verdicts import REJECTION_LEVEL, REJECTS, WEAK_EVIDENCE, verdict
from hiddendiff.experiments.comparison.failed_filters import has_failed
from hiddendiff.methods.custom import description_of
from hiddendiff.model import Model
from hiddendiff.model.equations import equations_of
from hiddendiff.plots.tables import as_text, text_rows, to_text, wrapped
from hiddendiff.results.answer import LEAST_ESS, MOST_R_HAT, PARTICLES, QUASI_POSTERIOR, SAMPLING
from hiddendiff.results.summaries import summary

if TYPE_CHECKING:
    from hiddendiff.experiments.comparison import Comparison

KEY = (
    "Intervals are 95%. distance: from the exact posterior mean, in its sds. spread: the sd over the "
    "exact one. * marks a gap too large for Monte Carlo error, the method's and exact's together "
    "(a t test at the 0.3% level)."
)

_WIDTH = 100  # of a terminal, in columns
_GAPS = ("distance", "spread")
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


def estimates(comparison: "Comparison") -> pd.DataFrame:
    """The columns that a reader wants first, for the methods that gave an answer."""
    table = comparison.table[comparison.table["error"] == ""].reset_index(drop=True)
    shown = ["method", "parameter", "estimate", "sd", "lower", "upper", *_GAPS, "seconds"]
    return table[shown].round({"distance": 2, "spread": 2, "seconds": 2})


def _verdicts(comparison: "Comparison", gap: str) -> pd.Series:
    """Whether this gap exceeds its Monte Carlo error, in the rows of `estimates`. Unknown is False."""
    table = comparison.table[comparison.table["error"] == ""].reset_index(drop=True)
    return table[f"{gap}_exceeds"].fillna(False).astype(bool)


def judged_estimates(comparison: "Comparison") -> pd.DataFrame:
    """`estimates` for the report, with the marks in a column of their own."""
    exceeds = pd.DataFrame({gap: _verdicts(comparison, gap) for gap in _GAPS})
    marks = [" and ".join(row.index[row]) for _, row in exceeds.iterrows()]
    return estimates(comparison).assign(**{"marked *": marks})


def methods(comparison: "Comparison") -> pd.DataFrame:
    """Each method in words, with the kind of its answer."""
    rows = [(name, description_of(r.attrs), r.attrs["kind"]) for name, r in comparison.items()]
    return pd.DataFrame(rows, columns=["method", "what it is", "what it gives"])


def on_errors(comparison: "Comparison") -> list[str]:
    """What a mark means, and what its absence does, for methods that are not Markov chains."""
    if comparison.reference is None:
        return ["There is no exact posterior to measure them against."]
    kinds = {name: result.attrs["kind"] for name, result in comparison.items()}
    notes = []
    if frequentist := [name for name, kind in kinds.items() if kind == SAMPLING]:
        notes.append(
            f"Confidence intervals, not posteriors: {', '.join(frequentist)}. There a * says that "
            "another seed would leave the gap, not that the estimator is wrong."
        )
    filters = comparison.table[comparison.table["kind"] == PARTICLES]
    limits = filters.groupby("method", sort=False)["distance_limit"].max()
    if pooled := [f"{limit:.2g} for {name}" for name, limit in limits.items() if limit >= 0]:
        notes.append(
            "A filter's draws are not independent, so its error is measured between its few runs. "
            f"A distance can then go unmarked up to {', '.join(pooled)}."
        )
    if single := [name for name, limit in limits.items() if np.isnan(limit)]:
        notes.append(
            f"One run does not show its error, so nothing is marked for {', '.join(single)}."
        )
    return notes


def failures(comparison: "Comparison") -> list[str]:
    """Why each method that failed did so."""
    return [f"{method} failed. {reason}" for method, reason in comparison.failures.items()]


def on_failed_filters(comparison: "Comparison") -> list[str]:
    """Which filters ran to the end, but lost the posterior on the way."""
    names = ", ".join(name for name, result in comparison.items() if has_failed(result))
    if not names:
        return []
    return [f"The filter failed in {names}: what it gives is not the posterior. See the warnings."]


def warnings(comparison: "Comparison") -> list[str]:
    """Each warning once, with the methods that raised it."""
    return [f"{name} ({', '.join(methods)}): {text}" for methods, name, text in comparison.warnings]


def _gap_text(gap: float) -> str:
    return f"{gap:z.2f}" if abs(gap) < 100 else f"{gap:.3g}"


def _brief(comparison: "Comparison") -> tuple[pd.DataFrame, list[str]]:
    """The table, with each method's time given once, and the notes that go beneath it."""
    table = estimates(comparison)
    kinds = comparison.table.drop_duplicates("method")
    table["seconds"] = table["seconds"].mask(table["method"].duplicated())
    for gap in _GAPS:
        cells = zip(table[gap], _verdicts(comparison, gap), strict=True)
        marked = ["" if np.isnan(x) else _gap_text(x) + " *"[exceeds] for x, exceeds in cells]
        width = max(map(len, [gap, *marked]))
        table[gap] = [cell.rjust(width) for cell in marked]
    notes = [KEY, *on_errors(comparison)]
    if quasi := ", ".join(kinds["method"][kinds["kind"] == QUASI_POSTERIOR]):
        notes.append(f"A quasi-posterior, from moments and not from the likelihood: {quasi}.")
    return table, notes + on_failed_filters(comparison) + failures(comparison)


def as_plain_text(comparison: "Comparison", with_warnings: bool = True) -> str:
    """For a terminal, within 100 columns: the model, the methods, the table and its notes."""
    table, notes = _brief(comparison)
    if with_warnings:
        notes += warnings(comparison)
    beneath = "\n".join(wrapped(note, "  ") for note in notes)
    blocks = [model_text(comparison.model), methods_text(comparison), _fitted_text(table), beneath]
    return "\n\n".join(filter(None, blocks))


def model_text(model: Model) -> str:
    """The model's name and its equations."""
    rows = [
        (law if number == 0 else "", line)
        for law, lines in equations_of(model).items()
        for number, line in enumerate(lines)
    ]
    if model.fixed:
        rows.append(("Fixed", ", ".join(f"{name} = {x:g}" for name, x in model.fixed.items())))
    return f'Model "{model.name}"\n{_labelled(rows)}'


def methods_text(comparison: "Comparison") -> str:
    """Each method that gave an answer, in words."""
    rows = [(name, description_of(result.attrs)) for name, result in comparison.items()]
    return f"Methods\n{_labelled(rows)}" if rows else ""


def _labelled(rows: list[tuple[str, str]]) -> str:
    """Indented lines of a label and its text, which wraps in a column of its own."""
    width = max(len(name) for name, _ in rows)
    margin = " " * (width + 4)
    return "\n".join(wrapped(f"  {name:{width}}  {text}", margin) for name, text in rows)


def _fitted_text(table: pd.DataFrame) -> str:
    """The table as text. If it would be too wide, each method's name gets a line of its own."""
    text = to_text(table)
    if max(map(len, text.splitlines())) <= _WIDTH:
        return text
    heading, rule, *rows = to_text(table.drop(columns="method")).splitlines()
    lines = [heading, rule]
    for method, is_repeat, row in zip(
        table["method"], table["method"].duplicated(), rows, strict=True
    ):
        lines += [row] if is_repeat else [f"{method}:", row]
    return "\n".join(lines)


def as_html(comparison: "Comparison") -> str:
    """The same, for a notebook."""
    table, notes = _brief(comparison)
    headings, rows, _ = text_rows(table)
    beneath = "<br>".join(map(escape, notes + warnings(comparison)))
    cells = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
    above = escape(f"{model_text(comparison.model)}\n\n{methods_text(comparison)}".strip())
    return f"<div><pre>{above}</pre>{cells}<p><small>{beneath}</small></p></div>"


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
