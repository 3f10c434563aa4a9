"""A comparison in brief, for a terminal or a notebook: a table, and notes beneath it."""

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from hiddendiff.plots.tables import text_rows, to_text, wrapped
from hiddendiff.results.answer import QUASI_POSTERIOR, SAMPLING

if TYPE_CHECKING:
    from hiddendiff.experiments.comparison import Comparison

KEY = "Intervals are 95%. distance: from the exact posterior mean, in its sds."


def estimates(comparison: "Comparison") -> pd.DataFrame:
    """The columns that a reader wants first, for the methods that gave an answer."""
    table = comparison.table[comparison.table["error"] == ""].reset_index(drop=True)
    shown = ["method", "parameter", "estimate", "sd", "lower", "upper", "distance", "seconds"]
    return table[shown].round({"distance": 2, "seconds": 2})


def failures(comparison: "Comparison") -> list[str]:
    """Why each method that failed did so."""
    return [f"{method} failed. {reason}" for method, reason in comparison.failures.items()]


def warnings(comparison: "Comparison") -> list[str]:
    """Each warning once, with the methods that raised it."""
    return [f"{name} ({', '.join(methods)}): {text}" for methods, name, text in comparison.warnings]


def _brief(comparison: "Comparison") -> tuple[pd.DataFrame, list[str]]:
    """The table, with each method's time given once, and the notes that go beneath it."""
    table = estimates(comparison)
    kinds = comparison.table.drop_duplicates("method")
    table["seconds"] = table["seconds"].mask(table["method"].duplicated())
    notes = [KEY]
    if frequentist := ", ".join(kinds["method"][kinds["kind"] == SAMPLING]):
        notes.append(f"Confidence intervals, not posteriors: {frequentist}.")
    if quasi := ", ".join(kinds["method"][kinds["kind"] == QUASI_POSTERIOR]):
        notes.append(f"A quasi-posterior, from moments and not from the likelihood: {quasi}.")
    return table, notes + failures(comparison)


def as_plain_text(comparison: "Comparison", with_warnings: bool = True) -> str:
    """The table and its notes for a terminal, within 100 columns."""
    table, notes = _brief(comparison)
    if with_warnings:
        notes += warnings(comparison)
    return "\n".join([to_text(table), *(wrapped(note, "  ") for note in notes)])


def as_html(comparison: "Comparison") -> str:
    """The same cells and notes, for a notebook."""
    table, notes = _brief(comparison)
    headings, rows, _ = text_rows(table)
    beneath = "<br>".join(map(escape, notes + warnings(comparison)))
    cells = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
    return f"<div>{cells}<p><small>{beneath}</small></p></div>"
