"""The report on the paper's experiment."""

import pandas as pd

from hiddendiff.experiments.study import Study, figures
from hiddendiff.experiments.study.page import ERRORS, add_findings
from hiddendiff.plots.page import Page


def paper_page(parts: dict[str, Study], tables: dict[str, pd.DataFrame], command: str) -> Page:
    """Section 4 of the paper, in its order."""
    main = parts["estimates"]
    model = main.design.model
    subtitle = f"El Kolei and Pelgrin, section 4, with {main.design.replications} replications."
    page = Page(f'The paper\'s experiment on "{model.name}"', subtitle, command, model)
    add_findings(page, main)
    page.add("cpu", "Computing time", "Seconds for one fit on one core.", tables["cpu"])
    page.add("mse", "Summed mean squared error", ERRORS, tables["mse"])
    page.add("boxes", "Estimates", "The dotted line is the truth.").draw(figures.plot_boxes, main)
    text = "Of the contrast's 95% intervals."
    section = page.add("coverage", "Coverage", text, tables["coverage"])
    section.draw(figures.plot_coverage, parts["coverage"])
    page.add("noise", "Signal and noise", "r is the noise's variance over sigma2.", tables["noise"])
    return page
