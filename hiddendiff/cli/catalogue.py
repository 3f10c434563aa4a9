"""The commands that list what there is."""

import tomllib
from typing import Annotated

from typer import Argument

import hiddendiff as hd
from hiddendiff.cli import console, flags
from hiddendiff.runtime.spec_files import spec_file


def models(
    name: Annotated[
        str | None,
        Argument(help="Print this model's TOML, to copy and edit.", callback=flags.known_model),
    ] = None,
    json: flags.Json = False,
) -> None:
    """List the built-in models.

    Examples:
        hiddendiff models
        # One model as TOML, to copy and edit
        hiddendiff models sv
    """
    from hiddendiff.cli import output
    from hiddendiff.methods.catalogue import models_table

    if name is None:
        return (output.print_json if json else output.print_table)(models_table())
    text = hd.load_model(name).to_toml()
    if name in hd.list_models():  # the file itself has comments
        text = spec_file(name).read_text(encoding="utf-8")
    return output.print_json(tomllib.loads(text)) if json else console.print_file(text)


def methods(
    name: Annotated[str | None, Argument(help="List this method's options.")] = None,
    json: flags.Json = False,
) -> None:
    """List the methods, and the models that each runs on.

    Examples:
        hiddendiff methods
        # The options of one method
        hiddendiff methods pmmh
    """
    from hiddendiff.cli import output
    from hiddendiff.methods import catalogue
    from hiddendiff.methods.registry import find

    if name is not None and json:
        return output.print_json(catalogue.options_table(name))
    if name is not None:
        return print(find(name).help().replace("``", ""))
    table, support = catalogue.methods_table(), catalogue.support_table()
    if json:
        models = [list(support.index[support[method]]) for method in support]
        return output.print_json(table.assign(models=models))
    output.print_table(table)
    print()
    return output.print_table(support.map(lambda runs: "yes" if runs else "-"))
