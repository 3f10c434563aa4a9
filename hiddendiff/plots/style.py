"""One look for every figure, and one colour for each method."""

from pathlib import Path
from typing import Any, TypeAlias

from hiddendiff.runtime.files import PathLike, atomic, expanded

Figure: TypeAlias = Any
Axes: TypeAlias = Any
WIDTH = 9.0  # inches; below about 5, panels stack
GREY = "#777777"
# From the palettes of Okabe and Ito and of Paul Tol, which are safe for colour-blind readers.
# So many hues are too many to tell apart by colour alone, so the markers differ too.
_LOOKS = {
    "exact": ("#000000", "o"),
    "sequential": ("#444444", "H"),
    "mle": ("#0072B2", "s"),
    "contrast": ("#D55E00", "D"),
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
    rows = -(-count // max(int(width / 2.6), 1))
    return rows, -(-count // rows)


def panels(
    count: int, width: float, height: float = 2.7, *, stacked: bool = False, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, in as many columns as its width allows."""
    from matplotlib import pyplot

    rows, columns = (count, 1) if stacked else grid_shape(count, width)
    size = (width, rows * height + 0.6)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    figure.get_layout_engine().set(wspace=0.06)
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def legend_below(figure: Figure, title: str | None = None) -> None:
    """One legend for all panels, with each label once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for pair in pairs for handle, label in pair}
    entry_width = max(1.7, 0.6 + 0.075 * max(map(len, entries)))  # inches
    columns = min(max(int(figure.get_figwidth() / entry_width), 1), len(entries))
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(entries) // columns))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False,
        title=title, title_fontsize="small",
    )  # fmt: skip


def tidy_dates(axes: Axes) -> None:
    """Date ticks that do not run into each other."""
    from matplotlib import dates

    if isinstance(axes.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(
            minticks=3, maxticks=max(int(axes.figure.get_figwidth()), 6)
        )
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def close(figure: Figure) -> None:
    """Free a figure."""
    from matplotlib import pyplot

    pyplot.close(figure)


def save_figure(figure: Figure, path: PathLike) -> Path:
    """Write a figure atomically, in the format of the path's ending, and close it."""
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)
    close(figure)
    return expanded(path)
