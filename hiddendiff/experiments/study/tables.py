"""A study's records as tidy tables. A column `x_se` is the Monte Carlo standard error of `x`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from hiddendiff.experiments.study.design import Design
from hiddendiff.experiments.study.replication import RANKS, Record

CELL = ["n", "truth", "noise"]
RANK_BINS = 10
_FIGURES = ("estimate", "sd", "lower", "upper", "on_bound", "rank")


def _mean(name: str, values: pd.Series) -> dict[str, float]:
    return {name: values.mean(), f"{name}_se": values.sem()}


@dataclass(eq=False, repr=False)
class StudyTables:
    """The design, and the records of its finished replications."""

    design: Design
    records: list[Record]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each replication, method and parameter. A failed fit has an `error`."""
        rows = []
        for record in sorted(self.records, key=lambda r: (r["cell"], r["replication"])):
            cell = self.design.cells[record["cell"]]
            where = {"cell": record["cell"], "n": cell.n, "truth": cell.truth_label}
            where |= {"noise": cell.noise or np.nan, "replication": record["replication"]}
            true = np.array(record["true"], float)  # NaN for a parameter that the source lacks
            for method, fit in record["fits"].items():
                notes = {"seconds": fit.get("seconds", np.nan), "error": fit.get("error", "")}
                notes["warnings"] = ", ".join(fit.get("warnings", []))
                for j, name in enumerate(self.design.model.free):
                    own = {"method": method, "parameter": name, "true": true[j]}
                    own |= {key: float(fit[key][j]) if key in fit else np.nan for key in _FIGURES}
                    rows.append(where | own | notes)
        return pd.DataFrame(rows)

    def _grouped(self, keys: list[str], figures: Any) -> pd.DataFrame:
        rows = []
        for _, group in self.estimates.groupby(["cell", *keys], sort=False):
            if own := figures(group):
                rows.append(group.iloc[0][[*CELL, *keys]].to_dict() | own)
        table = pd.DataFrame(rows)
        return table.drop(columns="noise") if len(table) and table["noise"].isna().all() else table

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each cell, method and parameter. Failures are counted beside the figures."""

        def figures(group: pd.DataFrame) -> dict[str, float]:
            error, inside = (
                group.estimate - group.true,
                group.true.between(group.lower, group.upper),
            )
            rmse = np.sqrt((error**2).mean())
            with np.errstate(invalid="ignore"):  # an open interval has an infinite width
                return {
                    "mean": group.estimate.mean(),
                    **_mean("bias", error),
                    "rmse": rmse,
                    "rmse_se": (error**2).sem() / (2 * rmse) if rmse else 0.0,
                    **_mean(
                        "coverage", inside[group.lower.notna() & group.true.notna()].astype(float)
                    ),
                    **_mean("width", group.upper - group.lower),
                    **_mean("on_bound", group.on_bound),
                    "failures": int((group.error != "").sum()),
                    "replications": len(group),
                    **_mean("seconds", group.seconds),
                }

        return self._grouped(["method", "parameter"], figures)

    @cached_property
    def mse(self) -> pd.DataFrame:
        """A row for each cell and method: the paper's MSE, summed over the parameters."""

        def figures(group: pd.DataFrame) -> dict[str, float]:
            squares = ((group.estimate - group.true) ** 2).groupby(group.replication)
            fits = group.drop_duplicates("replication")
            return {
                **_mean("mse", squares.sum(min_count=1)),
                "failures": int((fits.error != "").sum()),
                "warned": int((fits.warnings != "").sum()),
                "replications": len(fits),
                **_mean("seconds", fits.seconds),
            }

        return self._grouped(["method"], figures)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Simulation-based calibration, for the Bayesian methods in cells whose truth is "prior".

        The true value's rank among posterior draws is then uniform. `p_value` is that of a χ² test
        on ten bins, and `passes` holds it to 1% shared among the parameters.
        """

        def figures(group: pd.DataFrame) -> dict[str, float]:
            ranks = group["rank"].dropna().astype(int)
            if group.truth.iloc[0] != "prior" or ranks.empty:
                return {}
            counts = np.bincount(ranks * RANK_BINS // RANKS, minlength=RANK_BINS)
            p_value = float(stats.chisquare(counts).pvalue)
            passes = p_value > 0.01 / len(self.design.model.free)
            failures = int((group.error != "").sum())
            return {"p_value": p_value, "passes": passes, "ranks": len(ranks), "failures": failures}

        return self._grouped(["method", "parameter"], figures)

    @property
    def dataset(self) -> xr.Dataset:
        """`estimates`, with the dimensions (cell, replication, estimator, parameter).

        The dimension is not called "method", which xarray's `sel` keeps for itself.
        """
        table = self.estimates.assign(failed=(self.estimates.error != "").astype(float))
        dims = ["cell", "replication", "method", "parameter"]
        data = table.set_index(dims)[["true", *_FIGURES, "seconds", "failed"]].to_xarray()
        order = {dim: np.array(table[dim].unique().tolist()) for dim in ("method", "parameter")}
        cells = table.drop_duplicates("cell")
        where = {key: ("cell", np.array(cells[key].tolist())) for key in CELL}
        attrs = {"format_version": self.design.settings()["format"], "seed": self.design.seed}
        return (
            data.sel(order)
            .assign_coords(where | order)
            .rename(method="estimator")
            .assign_attrs(attrs)
        )

    def __str__(self) -> str:
        columns = [c for c in self.summary if not c.endswith("_se")]
        return self.summary[columns].to_string(index=False, float_format="{:.4g}".format)

    __repr__ = __str__
