"""A report's contents, and their rendering as one HTML file or as a folder."""

import base64
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from hiddendiff.model import Model
from hiddendiff.model.equations import as_html
from hiddendiff.plots import style
from hiddendiff.plots.tables import text_rows, to_csv, to_latex
from hiddendiff.results.container import versions
from hiddendiff.runtime.files import PathLike, write_file, write_files

_PHONE_WIDTH = 4.4  # inches: narrow enough that the panels stack
_DPI = 150  # a figure of the usual width then has more pixels than the page's column


@dataclass
class Section:
    """A heading and a sentence, over a table or a figure. `name` is the stem of its files."""

    name: str
    heading: str
    text: str
    table: pd.DataFrame | None = None
    images: tuple[bytes, ...] = ()  # as PNG: the figure for desktops, then that for phones
    markup: str = ""  # HTML that goes in as it is, so any user's text in it must be escaped

    def draw(self, plot: Callable[..., style.Figure], *arguments: Any) -> None:
        """Make `plot(*arguments, width=...)` the section's figure."""
        figures = (plot(*arguments, width=width) for width in (style.WIDTH, _PHONE_WIDTH))
        self.images = tuple(style.render(figure, "png", _DPI) for figure in figures)


class Page:
    """A report. Findings and warnings come first, then the sections, then how to reproduce it all."""

    def __init__(self, title: str, subtitle: str, command: str, *models: Model) -> None:
        self.title = title
        self.subtitle = subtitle
        self.command = command
        self.specs = list(dict.fromkeys(model.to_toml() for model in models))
        self.findings: list[str] = []
        self.warnings: list[str] = []
        self.sections: list[Section] = []

    def add(self, name: str, heading: str, text: str, table: pd.DataFrame | None = None) -> Section:
        """Append a section, and return it so that it can be given a figure."""
        self.sections.append(Section(name, heading, text, table))
        return self.sections[-1]

    def add_model(self, model: Model) -> None:
        """Append a section with the model's equations and priors."""
        text = "X is the hidden state, and y the observation."
        self.add("model", "The model", text).markup = as_html(model)

    def write(self, path: PathLike) -> Path:
        """Write one HTML file, with the figures inside it."""
        return write_file(path, self._html())

    def save(self, folder: PathLike, more_files: Mapping[str, str | bytes] | None = None) -> Path:
        """Write `report.html`, each of its tables and figures, and any more files, by name."""
        files: dict[str, str | bytes] = {"report.html": self._html()}
        for section in self.sections:
            if section.images:
                files[f"{section.name}.png"] = section.images[0]
            if section.table is not None:
                files[f"{section.name}.csv"] = to_csv(section.table)
                files[f"{section.name}.tex"] = to_latex(section.table)
        return write_files(folder, {**files, **(more_files or {})})

    def _html(self) -> str:
        loader = PackageLoader("hiddendiff.plots", ".")
        templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
        templates.globals.update(text_rows=text_rows, base64=base64.b64encode)
        return templates.get_template("page.html").render(page=self, versions=versions())


def keyword_text(settings: Mapping[str, Any], **inputs: Any) -> str:
    """Keyword arguments as Python source, for the call that reproduces a report.

    `settings` are written out. `inputs` are too long for that, so those given appear by name.

    >>> keyword_text({"seed": 1}, times=[0.0, 0.5], covariates=None)
    'seed=1, times=times'
    """
    written = [f"{name}={value!r}" for name, value in settings.items()]
    named = [f"{name}={name}" for name, value in inputs.items() if value is not None]
    return ", ".join(written + named)
