"""A comparison's table, with its model, its methods and its notes, for a terminal or a notebook."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hiddendiff.experiments.comparison.failed_filters import has_failed
from hiddendiff.methods.stored_methods import description_of
from hiddendiff.model import Model
from hiddendiff.model.equations import equations_of
from hiddendiff.plots.tables import text_rows, to_text, wrapped
from hiddendiff.results.answer import PARTICLES, QUASI_POSTERIOR, SAMPLING

if TYPE_CHECKING:
    from hiddendiff.experiments.comparison import Comparison

KEY = (
    "Intervals are 95%. distance: from the exact posterior mean, in its sds. spread: the sd over the "
    "exact one. * marks a gap too large for Monte Carlo error, the method's and exact's together "
    "(a t test at the 0.3% level)."
)

_WIDTH = 100  # of a terminal, in columns
_GAPS = ("distance", "spread")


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
    if pooled := [f"{_rounded(limit)} for {name}" for name, limit in limits.items() if limit >= 0]:
        notes.append(
            "A filter's draws are not independent, so its error is measured between its few runs. "
            f"A distance can then go unmarked up to {', '.join(pooled)}."
        )
    if single := [name for name, limit in limits.items() if np.isnan(limit)]:
        notes.append(
            f"One run does not show its error, so nothing is marked for {', '.join(single)}."
        )
    return notes


def _rounded(limit: float) -> str:
    return f"{limit:.0f}" if 10 <= limit < 10_000 else f"{limit:.2g}"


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
