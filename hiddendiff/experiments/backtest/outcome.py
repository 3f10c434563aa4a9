"""A backtest's forecasts, and the tables that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hiddendiff.errors import DataError, UnsupportedError
from hiddendiff.experiments.backtest.baselines import baselines
from hiddendiff.experiments.backtest.coverage_tests import breach_tests, diebold_mariano
from hiddendiff.experiments.backtest.plan import Plan
from hiddendiff.experiments.backtest.rolling_origin import periods
from hiddendiff.experiments.backtest.scoring import scored
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Problem
from hiddendiff.runtime import progress, workers


def run_plan(plan: Plan, cores: int) -> tuple[pd.DataFrame, list[Warning]]:
    """The table of forecasts, and one warning of each kind that was raised on the way."""
    rng, parts = np.random.default_rng(plan.seed), []
    problem = Problem(plan.model.without_values(), plan.series, rng, cores)
    with (
        workers.one_blas_thread,
        progress.task("backtest", len(plan.origins)) as advance,
        progress.shown_by(),
    ):
        faults = screen(problem.model, plan.series, plan.origins[0] + 1)
        for period in periods(plan, problem, faults):
            parts.append(scored(plan, problem, period))
            advance(len(parts[-1]))
    kinds: dict[type[Warning], list[Warning]] = {}
    for warning in problem.warnings:
        kinds.setdefault(type(warning), []).append(warning)
    once = [
        kind(f"{len(all_)} times; the first: " * (len(all_) > 1) + str(all_[0]))
        for kind, all_ in kinds.items()
    ]
    return _with_outcomes(plan, pd.concat(parts)), faults + once


def _with_outcomes(plan: Plan, table: pd.DataFrame) -> pd.DataFrame:
    y = plan.series.source.y.iloc[plan.start + plan.horizon - 1 :]
    table = table.set_axis(y.index)
    table.insert(0, "y", y.to_numpy())
    if "value_at_risk" in table:
        table["breach"] = (table["y"] < -table["value_at_risk"]) & table["log_score"].notna()
    return table


@dataclass(eq=False, repr=False)
class Forecasts:
    """The plan, with a row for each day that was forecast."""

    plan: Plan
    table: pd.DataFrame
    warnings: list[Warning] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The model and the method."""
        plan = self.plan
        return f"{plan.model.name}, {plan.method if plan.model.free else 'fixed'}"

    @cached_property
    def baselines(self) -> dict[str, pd.DataFrame]:
        """For returns: the same table for a constant variance and, if arch is installed, GARCH(1,1)."""
        return {
            name: _with_outcomes(self.plan, table) for name, table in baselines(self.plan).items()
        }

    @property
    def tests(self) -> pd.DataFrame:
        """Kupiec's and Christoffersen's tests of the breaches. A small p-value counts against the model."""
        if "breach" not in self.table:
            raise UnsupportedError("Only returns have a value at risk, and breaches of it.")
        return self._tests(self.table)

    def _tests(self, table: pd.DataFrame) -> pd.DataFrame:
        """Forecasts that overlap are dependent, so only every `horizon`-th is tested."""
        kept = table[:: self.plan.horizon].dropna(subset="log_score")
        return breach_tests(kept["breach"].to_numpy(), 1 - self.plan.risk_level)

    def rivals(self, others: Sequence["Forecasts"]) -> dict[str, pd.DataFrame]:
        """The tables of other backtests and of the baselines, each by a name of its own."""
        found: dict[str, pd.DataFrame] = {}
        for other in others:
            if not isinstance(other, Forecasts) or not other.table["y"].equals(self.table["y"]):
                raise DataError(
                    "Backtests can be compared only on the same days of the same series."
                )
            if other.plan.risk_level != self.plan.risk_level:
                raise DataError("Backtests can be compared only at the same risk level.")
            taken = sum(name.startswith(other.name) for name in (self.name, *found))
            found[other.name + f" ({taken + 1})" * bool(taken)] = other.table
        return found | self.baselines

    def scores(self, others: Sequence["Forecasts"]) -> pd.DataFrame:
        """A row for this forecast and for each rival, on the days that all of them scored."""
        tables, rows = {self.name: self.table} | self.rivals(others), {}
        common = np.all([table["log_score"].notna() for table in tables.values()], axis=0)
        for name, table in tables.items():
            lead = (self.table["log_score"] - table["log_score"])[common].to_numpy()
            statistic, p_value = diebold_mariano(lead, self.plan.horizon)
            rows[name] = {"log_score": table["log_score"][common].sum(), "lead": lead.sum()}
            rows[name] |= {"dm_statistic": statistic, "dm_p_value": p_value}
            if "breach" in table:
                rate, independence, _ = self._tests(table)["p_value"]
                rows[name] |= {"breaches": table["breach"].sum(), "rate_p_value": rate}
                rows[name]["independence_p_value"] = independence
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecast")
