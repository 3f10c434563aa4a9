"""Printing: tables and JSON to standard output, notes and progress to standard error."""

import json
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from rich import progress as bars
from rich.console import Console

from hiddendiff.errors import HiddendiffWarning
from hiddendiff.experiments.comparison import Comparison, compare
from hiddendiff.experiments.comparison import text as comparison_text
from hiddendiff.plots.tables import flat, to_text, wrapped
from hiddendiff.results import container
from hiddendiff.results.summaries import summary
from hiddendiff.runtime import progress


def note(text: str) -> None:
    """Tell the user something that is not the result."""
    print(text, file=sys.stderr)


def print_table(table: pd.DataFrame) -> None:
    """Aligned plain text, never cut to the terminal's width."""
    print(to_text(table))


def print_json(content: Any) -> None:
    """Strict JSON: tables are lists of rows, NaN is null, and an infinity is "inf" or "-inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            value = flat(value).to_dict("records")
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        value = value.item() if hasattr(value, "item") else value
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    print(json.dumps(plain(content), indent=1, default=str))


def describe(result: Any) -> dict[str, Any]:
    """A result's attributes and summary, for JSON."""
    attrs = container.attributes(result)
    attrs |= {key: json.loads(attrs[key]) for key in ("options", "versions")}
    attrs["warnings"] = [{"name": n, "message": m} for n, m in container.warnings_of(result)]
    return attrs | {"summary": summary(result)}


def print_comparison(comparison: Comparison) -> None:
    """The table, and beneath it the warnings, which go to standard error."""
    print(comparison_text.as_plain_text(comparison, with_warnings=False), flush=True)
    print_warnings(comparison)


def print_warnings(comparison: Comparison) -> None:
    """Each warning once, on standard error."""
    for warning in comparison_text.warnings(comparison):
        note(wrapped(warning, "  "))


def compare_quietly(*arguments: Any, **keywords: Any) -> Comparison:
    """`hd.compare` with progress bars, and with its warnings left for `print_comparison`."""
    with progress_bars(), warnings.catch_warnings():
        warnings.simplefilter("ignore", HiddendiffWarning)
        return compare(*arguments, **keywords)


@contextmanager
def _bar(description: str, total: int | None) -> Iterator[progress.Advance]:
    console = Console(stderr=True)
    columns = (*bars.Progress.get_default_columns()[:3], bars.TimeElapsedColumn())
    hidden = not console.is_terminal
    with bars.Progress(*columns, console=console, transient=True, disable=hidden) as display:
        task = display.add_task(description, total=total)
        yield lambda steps: display.advance(task, steps)


def progress_bars() -> Any:
    """Inside this block, long work shows a bar if standard error is a terminal."""
    return progress.shown_by(_bar)
