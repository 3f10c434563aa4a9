"""The report on a simulation study."""

from typing import TYPE_CHECKING

import pandas as pd

from hiddendiff.experiments.study import figures
from hiddendiff.experiments.study.design import PRIOR, Cell
from hiddendiff.experiments.study.replication import BASELINES
from hiddendiff.plots.page import Page

if TYPE_CHECKING:
    from hiddendiff.experiments.study import Study

_MOST_CELLS = 6  # that get figures of their own; more would make the page long and slow to draw
ERRORS = "A column that ends in _se is the Monte Carlo standard error of the one before it."


def study_page(study: "Study") -> Page:
    """Who won in each cell, and then the tables and figures."""
    design = study.design
    size = f"{design.replications} replications of {len(design.cells)} cell(s), seed {design.seed}."
    page = Page(f'Simulation study of "{design.model.name}"', size, study.command, design.model)
    add_findings(page, study)
    page.add_model(design.model)
    page.add("mse", "Summed mean squared error", ERRORS, study.mse)
    page.add("summary", "By parameter", "Coverage and width are of 95% intervals.", study.summary)
    if len(study.calibration):
        text = "With truths drawn from the prior, a right posterior ranks them uniformly."
        page.add("calibration", "Calibration", text, study.calibration)
    fitted_cells = set(study.estimates.dropna(subset="lower")["cell"])
    for number, cell in enumerate(design.cells[:_MOST_CELLS]):
        if number not in fitted_cells:
            continue
        plots = [("boxes", "Estimates", figures.plot_boxes)]
        plots.append(("time", "Error against time", figures.plot_error_against_time))
        if cell.n == design.cells[0].n:  # one figure serves every n
            plots.append(("coverage", "Coverage against n", figures.plot_coverage))
        if cell.truth == PRIOR and len(study.calibration):
            plots.append(("ranks", "Ranks of the true values", figures.plot_ranks))
        for name, heading, plot in plots:
            page.add(f"{name}-{number}", heading, _describe(cell)).draw(plot, study, number)
    return page


def _describe(cell: Cell) -> str:
    truth = "truths from the prior" if cell.truth == PRIOR else cell.truth_label
    return f"n = {cell.n}, {truth}" + (f", noise variance {cell.noise:g}" if cell.noise else "")


def add_findings(page: Page, study: "Study") -> None:
    """Each cell's ranking, each method's calibration, and the failures and warnings of its fits."""
    mse = study.mse.set_index("method")["mse"]
    per_cell = mse.index.nunique()
    for position, number in enumerate(study.estimates["cell"].unique()):
        ranking = _ranking(mse.iloc[position * per_cell : (position + 1) * per_cell])
        page.findings.append(f"{_describe(study.design.cells[number])}. {ranking}")
    if len(study.calibration):
        for method, rows in study.calibration.groupby("method"):
            failed = ", ".join(rows["parameter"][~rows["passes"]].unique())
            verdict = f"fails calibration on {failed}" if failed else "passes calibration"
            page.findings.append(f"{method} {verdict}.")
    fits = study.estimates.drop_duplicates(["cell", "replication", "method"])
    for method, rows in fits.groupby("method", sort=False):
        errors = rows["error"][rows["error"] != ""].tolist()
        if errors:
            share = f"{len(errors)} of {len(rows)}"
            page.warnings.append(f"{method} failed in {share} fits: {errors[0]}")
        names = rows["warnings"].str.split(", ").explode()
        counts = [f"{name} in {count}" for name, count in names.value_counts().items() if name]
        if counts:
            page.warnings.append(f"{method}, of {len(rows)} fits: {', '.join(counts)}.")


def _ranking(mse: pd.Series) -> str:
    """The methods in order of their MSE in one cell, and those that a baseline beats."""
    methods = mse.drop(list(BASELINES), errors="ignore").dropna().sort_values()
    order = ", ".join(f"{method} {value:.3g}" for method, value in methods.items())
    text = f"Summed MSE, best first: {order or 'no fit succeeded'}."
    for baseline in mse.index.intersection(BASELINES):
        if beaten := ", ".join(methods.index[methods > mse[baseline]]):
            text += f" The {baseline}, with no data, scores {mse[baseline]:.3g} and beats {beaten}."
    return text
