"""The paper's experiment as text, and as a report."""

import pandas as pd

from hiddendiff.experiments.paper.design import MAIN
from hiddendiff.experiments.paper.findings import warnings_in_words
from hiddendiff.experiments.study import Study, figures
from hiddendiff.experiments.study.page import ERRORS
from hiddendiff.plots.page import Page
from hiddendiff.plots.tables import to_text, wrapped


class PaperTables(dict[str, pd.DataFrame]):
    """The experiment's tables by name. It prints as those of figures, and then what they mean."""

    def __init__(self, model_name: str, tables: dict[str, pd.DataFrame]) -> None:
        super().__init__(tables)
        self.model_name = model_name

    def __repr__(self) -> str:
        blocks = {}
        for name, table in self.items():
            if name == "warnings":
                blocks[name] = _bullets(warnings_in_words(table)) or "None."
            elif name == "findings":
                blocks[name] = _bullets(table["finding"].tolist())
            else:
                blocks[name] = to_text(table)
        return "\n\n".join(f"{self.model_name}: {name}\n{text}" for name, text in blocks.items())


def _bullets(paragraphs: list[str]) -> str:
    return "\n".join(wrapped(f"- {paragraph}", "  ") for paragraph in paragraphs)


def paper_page(parts: dict[str, Study], tables: dict[str, pd.DataFrame], command: str) -> Page:
    """Section 4 of the paper, in its order; and then how much the data inform."""
    main = parts[MAIN]
    model = main.design.model
    subtitle = f"El Kolei and Pelgrin, section 4, with {main.design.replications} replications."
    page = Page(f'The paper\'s experiment on "{model.name}"', subtitle, command, model)
    page.findings += tables["findings"]["finding"].tolist()
    page.warnings += warnings_in_words(tables["warnings"])
    page.add("cpu", "Computing time", "Seconds for one fit on one core.", tables["cpu"])
    page.add("mse", "Summed mean squared error", ERRORS, tables["mse"])
    page.add("boxes", "Estimates", "The dotted line is the truth.").draw(figures.plot_boxes, main)
    text = "Of the contrast's 95% intervals."
    section = page.add("coverage", "Coverage", text, tables["coverage"])
    section.draw(figures.plot_coverage, parts["coverage"])
    page.add("noise", "Signal and noise", "r is the noise's variance over sigma2.", tables["noise"])
    text = "The exact posterior's sd, averaged over the series, and its ratio to the prior's."
    page.add("information", "How much the data inform", text, tables["information"])
    return page
