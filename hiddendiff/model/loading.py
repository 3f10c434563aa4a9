"""Reads models from TOML: the built-in specs and users' files. A spec is data, never code."""

import tomllib

from hiddendiff.errors import ModelError, newer_format
from hiddendiff.model import checks
from hiddendiff.model.covariates import Covariates
from hiddendiff.model.observations import LAWS
from hiddendiff.model.parameters import Parameter
from hiddendiff.model.spec import FORMAT, Model
from hiddendiff.model.states import families
from hiddendiff.model.states.started import started
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.spec_files import models_folder as models_folder
from hiddendiff.runtime.spec_files import spec_file

_KEYS = ("format", "name", "description", "state", "observation", "covariates", "parameters")


def load_model(source: Model | PathLike) -> Model:
    """A built-in model, or the model in a TOML file.

    Parameters
    ----------
    source
        A name from `list_models`, or a path. A `Model` is returned as it is.

    Returns
    -------
    Model
        The model.

    Raises
    ------
    ModelError
        If there is no such model, or the file does not state a valid one.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.load_model("sv").free
    ('mu', 'phi', 'sigma')
    """
    if isinstance(source, Model):
        return source
    path = spec_file(source)
    try:
        return parse_model(path.read_text(encoding="utf-8-sig"), default_name=path.stem)
    except UnicodeDecodeError:
        raise ModelError(f'"{path}" is not UTF-8 text, as TOML must be.') from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def parse_model(text: str, default_name: str = "custom") -> Model:
    """The model that a TOML text states."""
    try:
        spec = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"This is not valid TOML: {error}.") from None
    version = spec.get("format", 1)
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1:
        raise ModelError(f"The format is a number without quotes: write 1, not {version!r}.")
    if version not in range(1, FORMAT + 1):
        raise ModelError(newer_format("The spec", version, FORMAT))
    checks.known("key", spec, _KEYS)
    for part in ("state", "observation"):
        if part not in spec:
            raise ModelError(f"The spec needs a [{part}] table.")
    parameters = checks.table("[parameters]", spec.get("parameters", {}))
    state, covariates = checks.table("[state]", spec["state"]), spec.get("covariates", {})
    keys = ["mean", "level", "categories"]
    checks.known("key in [covariates]", checks.table("[covariates]", covariates), keys)
    initial = state.pop("initial", None)
    return Model(
        started(checks.build("[state]", state, "family", families()), initial),
        checks.build("[observation]", spec["observation"], "law", LAWS),
        {name: Parameter.from_settings(name, given) for name, given in parameters.items()},
        spec.get("name", default_name),
        spec.get("description", ""),
        Covariates(**covariates),
    )
