"""The command that prints saved results again."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.console import note
from hiddendiff.errors import DataError, OptionError, unknown
from hiddendiff.runtime.files import expanded


def show(
    path: Annotated[Path, Argument(help="A saved result, or a folder of fits or of a study.")],
    series: flags.SeriesName = None,
    json: flags.Json = False,
) -> None:
    """Print a saved fit again, with its warnings. Nothing is run.

    Examples:
        hiddendiff show fit.nc
        hiddendiff show fit.nc --json
    """
    from hiddendiff.cli import output, remembering
    from hiddendiff.experiments.study.folder import StudyFolder
    from hiddendiff.results.container import SERIES

    path = expanded(path)
    if (path / StudyFolder.settings_name).is_file():
        if series is not None:
            raise OptionError(f'"{path}" holds a study: drop --series.')
        return output.print_study(hd.load_study(path), json)
    if path.is_dir():
        return _show_folder(path, series, json)
    result = hd.load(path) if series is None else remembering.load_result(path, series)
    if SERIES not in result.attrs:
        return _show_one(result, json)
    for name, error in result["fits"]["error"].to_series().items():
        if error:
            note(f'FailedSeriesWarning: Series "{name}" has no fit. {error}')
        else:
            _repeat_remarks(hd.select_series(result, name), f" ({name})")
    return output.print_fits(result, json)


def _show_one(result: Any, as_json: bool) -> None:
    from hiddendiff.cli import output
    from hiddendiff.data.timeline import label
    from hiddendiff.results.container import data_of

    y = data_of(result)[0]
    column = "" if y.name is None else f' of "{y.name}"'
    span = f"{label(y.index[0])} to {label(y.index[-1])}"
    note(f'Model "{result.attrs["model"]}", on {y.count()} values{column}, {span}.')
    _repeat_remarks(result)
    output.print_fit(result, as_json)


def _repeat_remarks(result: Any, source: str = "") -> None:
    """Print the warnings and the note that the fit gave."""
    from hiddendiff.inference.screening.zero_returns import noted_zeros

    for name, message in hd.warnings_of(result):
        note(f"{name}{source}: {message}")
    if zeros := noted_zeros(result):
        note(f"Note{source}: {zeros}.")


def _show_folder(folder: Path, series: str | None, as_json: bool) -> None:
    """The fits of `hd.fit_each`, the methods of a comparison, or the models of a ranking."""
    import pandas as pd

    from hiddendiff.cli import output

    results = _results_in(folder)
    if series is not None:
        if series not in results:
            raise OptionError(unknown("result", series, results))
        return _show_one(results[series], as_json)
    for name, result in results.items():
        _repeat_remarks(result, f" ({name})")
    summary = pd.concat({name: hd.summary(each) for name, each in results.items()}, names=["fit"])
    if as_json:
        described = {name: output.describe(each) for name, each in results.items()}
        return output.print_json({"summary": summary, "results": described})
    output.print_table(summary)
    for name, result in results.items():
        print(f'{name}: model "{result.attrs["model"]}"; {output.caption(result)}.')
    return None


def _results_in(folder: Path) -> dict[str, Any]:
    """A folder's results of one series each: by their columns if those differ, or else by file."""
    from hiddendiff.results.container import data_of

    results, columns = {}, []
    for file in sorted(folder.glob("[!.]*.nc")):
        try:
            result = hd.load(file)
            columns.append(data_of(result)[0].name)
        except hd.HiddendiffError as error:
            note(f'Left out "{file.name}". {error}')
        else:
            results[file.stem] = result
    if not results:
        report = folder / "report.html"
        advice = f' Open "{report}" in a browser.' if report.is_file() else ""
        raise DataError(f'"{folder}" holds no saved fit.{advice}')
    if len(set(columns) - {None}) == len(results) > 1:
        return dict(zip(columns, results.values(), strict=True))
    return results
