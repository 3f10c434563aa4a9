"""Prints tables and results to standard output, as text or as JSON."""

import json
import math
from typing import Any

import pandas as pd

import hiddendiff as hd
from hiddendiff.plots.tables import flat, to_text
from hiddendiff.results import container
from hiddendiff.results.answer import KNOWN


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
    attrs["warnings"] = [{"name": n, "message": m} for n, m in hd.warnings_of(result)]
    return attrs | {"summary": hd.summary(result)}


def print_fit(result: Any, as_json: bool) -> None:
    """The summary of one series' fit, and what it is of."""
    if as_json:
        return print_json(describe(result))
    print_table(hd.summary(result))
    attrs = result.attrs
    print(f"{caption(result)}; {attrs['seconds']:.2f} s; seed {attrs['seed']}.")
    for key in ("log_likelihood", "log_evidence"):
        if key in attrs:
            print(f"{key.replace('_', ' ')}: {attrs[key]:.3f}")


def print_fits(results: Any, as_json: bool) -> None:
    """The summary of many series' fits, and how many succeeded."""
    errors = results["fits"]["error"].to_series()
    fitted = errors.index[errors == ""]
    seed = results.attrs["seed"]
    if as_json:
        each = {name: describe(hd.select_series(results, name)) for name in fitted}
        failed = errors[errors != ""].to_dict()
        summary = hd.summary(results)
        print_json({"seed": seed, "summary": summary, "results": each, "failed": failed})
    else:
        print_table(hd.summary(results))
        print(f"{caption(results)}; {len(fitted)} of {len(errors)} series; seed {seed}.")


def print_study(done: Any, as_json: bool) -> None:
    """The tables of a study."""
    tables = {"summary": done.summary, "mse": done.mse, "calibration": done.calibration}
    if as_json:
        return print_json({"seed": done.design.seed, **tables})
    without_errors = done.summary.filter(regex="(?<!_se)$")
    tables["summary"] = without_errors.drop(columns=["replications", "seconds"])
    for table in filter(len, tables.values()):
        has_one_truth = table["truth"].nunique() == 1
        print_table(table.drop(columns="truth") if has_one_truth else table)
        print()
    return print(f"Seed {done.design.seed}. Figures leave failed fits out, and count them.")


def caption(result: Any) -> str:
    """The method, and what its intervals are of."""
    if result.attrs["kind"] == KNOWN:
        return "Every parameter is fixed"
    return f"{result.attrs['method']}: 95% intervals of a {result.attrs['kind']}"
