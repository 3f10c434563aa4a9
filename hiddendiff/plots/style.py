"""One look for every figure, and one colour for each method."""

import io
from math import ceil
from pathlib import Path
from typing import Any, TypeAlias

from hiddendiff.runtime.files import PathLike, write_file

Figure: TypeAlias = Any
Axes: TypeAlias = Any
WIDTH = 9.0  # inches; below about 5, panels stack
GREY = "#777777"
MID_GREY = "#DDDDDD"  # for a prior, behind the posteriors
PALE_GREY = "#EEEEEE"  # for a band of reference values
BLUE = "#0072B2"
VERMILION = "#D55E00"
_PANEL_WIDTH = 2.6  # inches: the least that leaves room for four tick labels
_DPI = 130
# From the palettes of Okabe and Ito and of Paul Tol, which are safe for colour-blind readers.
# So many hues are too many to tell apart by colour alone, so the markers differ too.
_LOOKS = {
    "exact": ("#000000", "o"),
    "sequential": ("#444444", "H"),
    "mle": (BLUE, "s"),
    "contrast": (VERMILION, "D"),
    "contrast-gmm": ("#E69F00", "d"),
    "contrast-bayes": ("#8C510A", "8"),
    "apf": ("#56B4E9", "^"),
    "apfs": ("#44AA99", "<"),
    "ksapf": ("#009E73", "v"),
    "pmmh": ("#CC79A7", "P"),
    "pymc": ("#332288", "X"),
    "stan": ("#882255", "p"),
    "ekf": ("#999933", ">"),
    "qml": ("#AA4499", "h"),
    "mcem": ("#117733", "*"),
}


def colour(method: str) -> str:
    """A method's colour; baselines are grey."""
    return _LOOKS.get(method, (GREY, ""))[0]


def look(method: str) -> dict[str, Any]:
    """A method's colour and marker, as keywords for Matplotlib."""
    return {"color": colour(method), "marker": _LOOKS.get(method, ("", "x"))[1]}


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def grid_shape(count: int, width: float) -> tuple[int, int]:
    """The rows and columns for `count` panels: as many columns as the width allows."""
    rows = ceil(count / max(int(width / _PANEL_WIDTH), 1))
    return rows, ceil(count / rows)


def panels(
    count: int, width: float, height: float = 2.7, *, stacked: bool = False, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, in as many columns as its width allows, or `stacked` in one.

    `width`, and each panel's `height`, are in inches. The `options` go to `pyplot.subplots`.
    """
    from matplotlib import pyplot

    rows, columns = (count, 1) if stacked else grid_shape(count, width)
    size = (width, rows * height + 0.6)  # with room for the titles and the tick labels
    options |= {"figsize": size, "layout": "constrained", "squeeze": False}
    figure, grid = pyplot.subplots(rows, columns, **options)
    figure.get_layout_engine().set(wspace=0.06)
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def band(axes: Axes, x: Any, lower: Any, upper: Any, shade: str, label: str) -> None:
    """A translucent band between two curves."""
    axes.fill_between(x, lower, upper, color=shade, alpha=0.3, linewidth=0, label=label)


def legend_entry(axes: Axes, label: str, line: str = "", **look: Any) -> None:
    """A grey sample in the legend, for a line or a marker that comes in every method's colour."""
    axes.plot([], linestyle=line, color=GREY, label=label, **look)


def finish(figure: Figure, legend_title: str | None = None) -> Figure:
    """Space any date ticks apart, and put one legend below all panels, with each label once."""
    from matplotlib import dates

    width = figure.get_figwidth()
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        if isinstance(axes.xaxis.get_major_locator(), dates.AutoDateLocator):
            ticks = dates.AutoDateLocator(minticks=3, maxticks=max(int(width), 6))  # one an inch
            axes.xaxis.set(major_locator=ticks, major_formatter=dates.ConciseDateFormatter(ticks))
    # In inches: the sample of the line and then the label's characters; a row is 0.2 high.
    entry_width = max(1.7, 0.6 + 0.075 * max(map(len, entries)))
    columns = min(max(int(width / entry_width), 1), len(entries))
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(entries) // columns))
    layout = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    figure.legend(entries.values(), entries, title=legend_title, title_fontsize="small", **layout)
    return figure


def render(figure: Figure, file_format: str, dpi: int = _DPI) -> bytes:
    """A figure as the contents of a file. The figure is closed, which frees its memory."""
    from matplotlib import pyplot

    image = io.BytesIO()
    figure.savefig(image, format=file_format, dpi=dpi)
    pyplot.close(figure)
    return image.getvalue()


def save_figure(figure: Figure, path: PathLike) -> Path:
    """Write a figure atomically, in the format of the path's ending or else PNG, and close it."""
    return write_file(path, render(figure, Path(path).suffix.removeprefix(".") or "png"))
