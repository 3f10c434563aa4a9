"""A report's contents, and their rendering as one HTML file or as a folder."""

import base64
import io
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from hiddendiff.plots import style
from hiddendiff.plots.tables import export_table, text_rows
from hiddendiff.results.container import versions
from hiddendiff.runtime.files import PathLike, atomic, expanded, write_bytes, write_text

_PHONE_WIDTH = 4.4  # inches


@dataclass
class Section:
    """A heading and a sentence, over a table or a figure. `name` is the stem of its files.

    `figure(width=...)` draws the figure, which is done once for phones and once for desktops.
    """

    name: str
    heading: str
    text: str
    table: pd.DataFrame | None = None
    figure: Callable[..., style.Figure] | None = None


@dataclass
class Page:
    """Findings and warnings come first; the way to reproduce them comes last."""

    title: str
    subtitle: str
    findings: list[str]
    warnings: list[str]
    sections: list[Section]
    command: str
    specs: list[str] = field(default_factory=list)

    def write(self, path: PathLike, files_in: Path | None = None) -> Path:
        """Write the HTML file; with `files_in`, each table and figure goes there as files too."""
        parts = []
        for section in self.sections:
            images = []
            if section.figure is not None:
                images = [_png(section.figure(width=w)) for w in (style.WIDTH, _PHONE_WIDTH)]
            if files_in is not None and images:
                write_bytes(files_in / f"{section.name}.png", images[0])
            if files_in is not None and section.table is not None:
                for ending in ("csv", "tex"):
                    export_table(section.table, files_in / f"{section.name}.{ending}")
            table = None if section.table is None else text_rows(section.table)
            parts.append((section, table, [base64.b64encode(image).decode() for image in images]))
        loader = PackageLoader("hiddendiff.plots", ".")
        templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
        html = templates.get_template("page.html").render(
            page=self, parts=parts, versions=versions()
        )
        return write_text(path, html)


def _png(figure: style.Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    style.close(figure)
    return image.getvalue()


@contextmanager
def whole_folder(path: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `path` if the block succeeds and all fit."""
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as pending:
        yield Path(scratch)
        for file in Path(scratch).iterdir():
            shutil.copyfile(file, pending.enter_context(atomic(expanded(path) / file.name)))
