"""A comparison in brief, for a terminal or a notebook: a table, and notes beneath it."""

from html import escape

import pandas as pd

from hiddendiff.experiments.comparison.comparing import Compared
from hiddendiff.plots.tables import text_rows, to_text, wrapped
from hiddendiff.results.answer import QUASI_POSTERIOR, SAMPLING

KEY = "Intervals are 95%. distance: from the exact posterior mean, in its sds."


def estimates(compared: Compared) -> pd.DataFrame:
    """The columns that a reader wants first, for the methods that gave an answer."""
    table = compared.table[compared.table["error"] == ""].reset_index(drop=True)
    shown = ["method", "parameter", "estimate", "sd", "lower", "upper", "distance", "seconds"]
    return table[shown].round({"distance": 2, "seconds": 2})


def failures(compared: Compared) -> list[str]:
    """Why each method that failed did so."""
    return [f"{method} failed. {reason}" for method, reason in compared.failures.items()]


def warnings(compared: Compared) -> list[str]:
    """Each warning once, with the methods that raised it."""
    return [f"{name} ({', '.join(methods)}): {text}" for methods, name, text in compared.warnings]


def _brief(compared: Compared) -> tuple[pd.DataFrame, list[str]]:
    table, kinds = estimates(compared), compared.table.drop_duplicates("method")
    table["seconds"] = table["seconds"].mask(table["method"].duplicated())
    notes = [KEY]
    if frequentist := ", ".join(kinds["method"][kinds["kind"] == SAMPLING]):
        notes.append(f"Confidence intervals, not posteriors: {frequentist}.")
    if quasi := ", ".join(kinds["method"][kinds["kind"] == QUASI_POSTERIOR]):
        notes.append(f"A quasi-posterior, from moments and not from the likelihood: {quasi}.")
    return table, notes + failures(compared)


def as_plain_text(compared: Compared, with_warnings: bool = True) -> str:
    """Within 100 columns."""
    table, notes = _brief(compared)
    notes += warnings(compared) * with_warnings
    return "\n".join([to_text(table), *(wrapped(note, "  ") for note in notes)])


def as_html(compared: Compared) -> str:
    """The same cells and notes, for a notebook."""
    table, notes = _brief(compared)
    headings, rows, _ = text_rows(table)
    beneath = "<br>".join(map(escape, notes + warnings(compared)))
    cells = pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
    return f"<div>{cells}<p><small>{beneath}</small></p></div>"
