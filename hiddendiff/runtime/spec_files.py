"""Finds a model's TOML file. No numerical library is imported, so a wrong name is refused at once."""

from pathlib import Path

from hiddendiff.errors import ModelError, unknown
from hiddendiff.runtime.files import PathLike, expanded


def models_folder() -> Path:
    """Where the built-in specs are: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def list_models() -> list[str]:
    """The names of the built-in models.

    Returns
    -------
    list of str
        Each can be given to `load_model` or `fit`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.list_models()
    ['bates', 'cir', 'cir-noisy', ...]
    """
    return sorted(path.stem for path in models_folder().glob("*.toml"))


def spec_file(source: PathLike) -> Path:
    """The file that a built-in model's name, or a path, stands for."""
    try:
        path = expanded(source)
    except TypeError:
        kind = type(source).__name__
        raise ModelError(f"Expected a model, its name or a TOML path, not a {kind}.") from None
    if source in list_models():
        return models_folder() / f"{source}.toml"
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise ModelError(f'There is no model file "{path}".')
    raise ModelError(unknown("model", source, list_models()))
