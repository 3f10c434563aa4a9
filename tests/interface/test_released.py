"""Programs written against a release keep working: its names, arguments, options and flags.

Each JSON file here is `interface()` as an earlier version gave it: release 0.1.0, which is commit
3ae0fa2, and commit 950dbd9. They must never be regenerated.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
import typer

import hiddendiff as hd
from hiddendiff.cli import app
from hiddendiff.methods.registry import find

# The classes whose methods are for users. A state's or a law's serve the estimators.
WITH_METHODS = ("Model", "Comparison", "Study", "Backtest")


def arguments(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    calls, members, bases = {}, {}, {}
    for name in hd.__all__:
        thing = getattr(hd, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            bases[name] = [base.__name__ for base in thing.__mro__[1:]]
        else:
            calls[name] = arguments(thing)
    for name in WITH_METHODS:
        owner = getattr(hd, name)
        own = [member for member in dir(owner) if not member.startswith("_")]
        members[name] = sorted({*own, *(field.name for field in dataclasses.fields(owner))})
        for member in own:
            if inspect.isfunction(getattr(owner, member)):
                calls[f"{name}.{member}"] = arguments(getattr(owner, member))
    flags = {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in typer.main.get_command(app).commands.items()
    }
    options = {name: list(find(name).load().Options.model_fields) for name in hd.list_methods()}
    models = {name: list(hd.load_model(name).free) for name in hd.list_models()}
    names = {"members": members, "bases": bases, "flags": flags, "options": options}
    return {"calls": calls, **names, "models": models}


@pytest.fixture(scope="module", params=["release-0.1.0.json", "commit-950dbd9.json"])
def both(request):
    return json.loads(Path(__file__).with_name(request.param).read_text()), interface()


@pytest.mark.parametrize("part", ["members", "bases", "flags", "options", "models"])
def test_no_released_name_is_gone(both, part):
    released, current = (each[part] for each in both)
    gone = {key: set(names) - set(current.get(key, [])) for key, names in released.items()}
    assert set(released) <= set(current)
    assert not any(gone.values()), gone


def test_every_released_call_still_binds_as_it_did(both):
    released, current = (each["calls"] for each in both)
    for name, before in released.items():
        now = current[name]
        positional = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(argument in now for argument in before), name
        assert all(argument in before for argument in now if argument[2] == "required"), name
