"""A ranking in words: its table with notes, and its findings."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from hiddendiff.analysis.evidence import scored_rows
from hiddendiff.analysis.verdicts import PASSES, REJECTS, WEAK_EVIDENCE, verdict
from hiddendiff.experiments.ranking.scores import Comparable, Fit
from hiddendiff.plots.tables import text_rows, to_text, wrapped

if TYPE_CHECKING:
    from hiddendiff.experiments.ranking import ModelComparison

KEY = (
    "Higher scores are better. probability: from the evidence, with equal prior odds. elpd: each "
    "observation's log density given all the others, summed. elpd_diff: less the highest, with its "
    "standard error. checks: the worst verdict of five tests, so up to 5% of right models are rejected."
)
_DECIMALS = {"log_evidence": 1, "probability": 3, "elpd": 1, "elpd_diff": 1, "elpd_diff_se": 1}
_SLIGHT_ELPD = 4  # the usual rule: a smaller difference has no reliable standard error
_ERRORS = 3  # Monte Carlo errors, within which two evidences are not told apart


def brief(ranking: "ModelComparison") -> pd.DataFrame:
    """As text, the columns that a reader wants first, for the models that were fitted."""
    table = ranking.table.loc[list(ranking)]
    cells = {
        name: ["" if np.isnan(value) else f"{value:z.{places}f}" for value in table[name]]
        for name, places in _DECIMALS.items()
    }
    return pd.DataFrame(cells, table.index).assign(checks=table["checks"])


def brief_html(ranking: "ModelComparison") -> str:
    """That table in HTML, with its numbers aligned."""
    headings, rows, _ = text_rows(brief(ranking))
    sides = ["right" if name in _DECIMALS else "left" for name in headings]
    styles = [f"text-align: {side}; white-space: nowrap" for side in sides]

    def line(tag: str, cells: list[str]) -> str:
        pairs = zip(styles, map(escape, cells), strict=True)
        inner = (f'<{tag} style="{style}">{cell}</{tag}>' for style, cell in pairs)
        return f"<tr>{''.join(inner)}</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def failures(ranking: "ModelComparison") -> list[str]:
    """Why each model that failed did so."""
    return [f"{name} failed. {reason}" for name, reason in ranking.failures.items()]


def warnings(ranking: "ModelComparison") -> list[str]:
    """Each warning once, with the models that raised it."""
    return [f"{kind} ({', '.join(names)}): {text}" for names, kind, text in ranking.warnings]


def _notes(ranking: "ModelComparison") -> list[str]:
    return [" ".join(on_scores(ranking)), KEY, *ranking.notes, *failures(ranking)]


def as_plain_text(ranking: "ModelComparison", with_warnings: bool = True) -> str:
    """The table and its notes for a terminal, within 100 columns."""
    notes = _notes(ranking) + (warnings(ranking) if with_warnings else [])
    table = to_text(brief(ranking), _DECIMALS)
    return "\n".join([table, *(wrapped(note, "  ") for note in notes)])


def as_html(ranking: "ModelComparison") -> str:
    """The same cells and notes, for a notebook."""
    beneath = "<br>".join(map(escape, _notes(ranking) + warnings(ranking)))
    return f"<div>{brief_html(ranking)}<p><small>{beneath}</small></p></div>"


def on_coverage(fits: Mapping[str, Fit], by_evidence: Comparable, by_elpd: Comparable) -> list[str]:
    """Which observations a score leaves out, and what else it is given."""
    notes = []
    for score, comparable in {"evidence": by_evidence, "elpd": by_elpd}.items():
        own = [scored_rows(fits[name].model, fits[name].series) for name in comparable.names]
        anywhere = np.any(own, axis=0)
        if left_out := int(np.sum(anywhere & ~comparable.rows)):
            pairs = zip(comparable.names, own, strict=True)
            names = " or ".join(name for name, rows in pairs if (anywhere & ~rows).any())
            notes.append(
                f"Every {score} leaves out {left_out} observation(s) that {names} takes as given, "
                "or as missing."
            )
    measured = [name for name in by_elpd.names if fits[name].series.measure is not None]
    if measured:
        notes.append(
            f"The elpd scores the returns alone. For {', '.join(measured)}, each is given every "
            "realized measure, that day's too. To compare forecasts, use a backtest."
        )
    return notes


def on_scores(ranking: "ModelComparison") -> list[str]:
    """Which model comes first, and what each score holds against the others."""
    table = ranking.table
    ranked = table.dropna(subset=ranking.ranked_by).index
    if len(ranked) < 2:
        return ["There is no ranking: no two models have scores that can be compared."]
    if ranking.ranked_by == "elpd":
        findings = _on_elpd(table) + _on_evidence(table)
    else:
        findings = _on_evidence(table) + _on_elpd(table)
    if unranked := ", ".join(name for name in ranking if name not in ranked):
        findings.append(f"Not ranked, for want of a comparable {ranking.ranked_by}: {unranked}.")
    return findings


def _on_evidence(table: pd.DataFrame) -> list[str]:
    """Each model is judged by its probability beside the most probable one alone."""
    table = table.dropna(subset="probability").sort_values("log_evidence", ascending=False)
    if table.empty:
        return []
    best, others = table.iloc[0], table.iloc[1:]
    gaps = others["log_evidence"] - best["log_evidence"]
    findings = [_judged("The Bayes factor", str(best.name), special.expit(gaps).map(verdict))]
    errors = np.hypot(others["log_evidence_error"], best["log_evidence_error"])
    if tied := ", ".join(others.index[-gaps < _ERRORS * errors]):
        findings.append(f"Its lead over {tied} is within Monte Carlo error.")
    return findings


def _on_elpd(table: pd.DataFrame) -> list[str]:
    """Each model is judged by a two-sided test of its difference from the highest."""
    table = table.dropna(subset="elpd_diff").sort_values("elpd", ascending=False)
    if table.empty:
        return []
    others = table.iloc[1:]
    monte_carlo = np.hypot(others["elpd_error"], table["elpd_error"].iloc[0])
    p_values = 2 * special.ndtr(others["elpd_diff"] / np.hypot(others["elpd_diff_se"], monte_carlo))
    verdicts = p_values.map(verdict).mask(others["elpd_diff"] > -_SLIGHT_ELPD, PASSES)
    return [_judged("Leave-one-out", table.index[0], verdicts)]


def _judged(score: str, best: str, verdicts: pd.Series) -> str:
    phrases = {
        REJECTS: "rejects {}",
        WEAK_EVIDENCE: "is weak evidence against {}",
        PASSES: "does not rule out {}",
    }
    parts = [
        phrase.format(", ".join(verdicts.index[verdicts == word]))
        for word, phrase in phrases.items()
        if (verdicts == word).any()
    ]
    return f"{score} favours {best}. It {', and '.join(parts)}."
