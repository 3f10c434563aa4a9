"""The reports on a simulation study, and on the paper's experiment."""

from functools import partial

import pandas as pd

from hiddendiff.experiments.study import figures as plots
from hiddendiff.experiments.study import paper
from hiddendiff.experiments.study.replication import BASELINES
from hiddendiff.experiments.study.tables import StudyTables
from hiddendiff.plots.page import Page, Section

_MOST_CELLS = 6  # that get figures of their own
_ERRORS = "A column that ends in _se is the Monte Carlo standard error of the one before it."


def study_page(study: StudyTables, command: str) -> Page:
    """Who won in each cell, and then the tables and figures."""
    design = study.design
    sections = [
        Section("mse", "Summed mean squared error", _ERRORS, study.mse),
        Section(
            "summary", "By parameter", "Coverage and width are of 95% intervals.", study.summary
        ),
    ]
    if len(study.calibration):
        text = "With truths drawn from the prior, a right posterior ranks them uniformly."
        sections.append(Section("calibration", "Calibration", text, study.calibration))
    for number, cell in enumerate(design.cells[:_MOST_CELLS]):
        where, figures = _where(study, number), {"boxes": ("Estimates", plots.plot_boxes)}
        figures["time"] = ("Error against time", plots.plot_error_against_time)
        if cell.n == design.cells[0].n:
            figures["coverage"] = ("Coverage against n", plots.plot_coverage)
        if cell.truth == "prior" and len(study.calibration):
            figures["ranks"] = ("Ranks of the true values", plots.plot_ranks)
        for name, (heading, plot) in figures.items() if _any_fit(study, number) else ():
            sections.append(
                Section(f"{name}-{number}", heading, where, None, partial(plot, study, number))
            )
    subtitle = (
        f"{design.replications} replications of {len(design.cells)} cell(s), seed {design.seed}."
    )
    title, specs = f'Simulation study of "{design.model.name}"', [design.model.to_toml()]
    return Page(title, subtitle, _findings(study), _warnings(study), sections, command, specs)


def _any_fit(study: StudyTables, cell: int) -> bool:
    rows = study.estimates
    return bool(rows["lower"][rows["cell"] == cell].notna().any())


def _where(study: StudyTables, number: int) -> str:
    cell = study.design.cells[number]
    truth = "truths from the prior" if cell.truth == "prior" else cell.truth_label
    return f"n = {cell.n}, {truth}" + (f", noise variance {cell.noise:g}" if cell.noise else "")


def _findings(study: StudyTables) -> list[str]:
    findings, size = [], study.mse["method"].nunique()
    for number in range(len(study.mse) // size):
        mse = study.mse.iloc[number * size : (number + 1) * size].set_index("method")["mse"]
        methods = mse.drop(list(BASELINES), errors="ignore").dropna().sort_values()
        ranking = ", ".join(f"{method} {value:.3g}" for method, value in methods.items())
        finding = (
            f"{_where(study, number)}. Summed MSE, best first: {ranking or 'no fit succeeded'}."
        )
        for baseline in mse.index.intersection(BASELINES):
            if beaten := ", ".join(methods.index[methods > mse[baseline]]):
                finding += (
                    f" The {baseline}, with no data, scores {mse[baseline]:.3g} and beats {beaten}."
                )
        findings.append(finding)
    for method, rows in study.calibration.groupby("method") if len(study.calibration) else ():
        failed = ", ".join(rows["parameter"][~rows["passes"]].unique())
        findings.append(
            f"{method} " + (f"fails calibration on {failed}." if failed else "passes calibration.")
        )
    return findings


def _warnings(study: StudyTables) -> list[str]:
    fits = study.estimates.drop_duplicates(["cell", "replication", "method"])
    warnings = []
    for method, rows in fits.groupby("method", sort=False):
        if len(errors := rows["error"][rows["error"] != ""]):
            warnings.append(
                f"{method} failed in {len(errors)} of {len(rows)} fits: {errors.iloc[0]}"
            )
        names = rows["warnings"].str.split(", ").explode()
        if len(counts := names[names != ""].value_counts()):
            each = ", ".join(f"{name} in {count}" for name, count in counts.items())
            warnings.append(f"{method}, of {len(rows)} fits: {each}.")
    return warnings


def paper_tables(parts: dict[str, StudyTables]) -> dict[str, pd.DataFrame]:
    """The paper's three tables; on its own model, with its published figures beside ours."""
    main, noise, model = parts["estimates"].mse, parts["noise"], parts["noise"].design.model
    timed = pd.concat([main[~main["method"].isin(BASELINES)], parts["mcem"].mse.iloc[-1:]])
    seconds = timed[["method", "seconds", "seconds_se"]].reset_index(drop=True)
    mse = main[["method", "mse", "mse_se", "failures", "warned"]].copy()
    means = noise.summary.query("method == 'contrast'").pivot(
        index=["n", "noise"], columns="parameter", values="mean"
    )
    errors = noise.mse.query("method == 'contrast'").set_index(["n", "noise"])[["mse", "mse_se"]]
    ratio = means.add_prefix("mean_").join(errors).reset_index()
    ratio.insert(1, "r", (ratio.pop("noise") / model.values["sigma2"]).round(6))
    if model.name == paper.PAPER_MODEL:
        seconds["published"] = seconds["method"].map(paper.PUBLISHED_SECONDS)
        mse["published"] = mse["method"].map(paper.PUBLISHED_MSE)
        ratio["published"] = [paper.PUBLISHED_NOISE_MSE[row.n, row.r] for row in ratio.itertuples()]
    coverage = parts["coverage"].summary.query("method == 'contrast'")
    coverage = coverage[["n", "parameter", "coverage", "coverage_se", "width"]].reset_index(
        drop=True
    )
    return {"cpu": seconds, "mse": mse, "coverage": coverage, "noise": ratio}


def paper_page(parts: dict[str, StudyTables], command: str) -> Page:
    """Section 4 of the paper, in its order."""
    tables, main = paper_tables(parts), parts["estimates"]
    boxes, coverage = (
        partial(plots.plot_boxes, main),
        partial(plots.plot_coverage, parts["coverage"]),
    )
    sections = [
        Section("cpu", "Computing time", "Seconds for one fit on one core.", tables["cpu"]),
        Section("mse", "Summed mean squared error", _ERRORS, tables["mse"]),
        Section("boxes", "Estimates", "The dotted line is the truth.", figure=boxes),
        Section(
            "coverage", "Coverage", "Of the contrast's 95% intervals.", tables["coverage"], coverage
        ),
        Section(
            "noise", "Signal and noise", "r is the noise's variance over sigma2.", tables["noise"]
        ),
    ]
    model = main.design.model
    subtitle = f"El Kolei and Pelgrin, section 4, with {main.design.replications} replications."
    title = f'The paper\'s experiment on "{model.name}"'
    return Page(
        title, subtitle, _findings(main), _warnings(main), sections, command, [model.to_toml()]
    )
