"""The model, handed over to Stan: a program that is written from the model's formulas, and its data."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hiddendiff.errors import UnsupportedError, warn_of
from hiddendiff.filtering.dataset import model_for
from hiddendiff.inference.fitting import checked_series
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.nuts.needs_of_stan import why_no_program
from hiddendiff.methods.nuts.stan.program import Writer
from hiddendiff.methods.registry import priors
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Model
from hiddendiff.runtime.files import PathLike, write_files


@dataclass(frozen=True, repr=False)
class StanProgram:
    """A Stan program with its data, as `stan_program` makes it. It prints as its code.

    Attributes
    ----------
    code
        The program, which includes no other file.
    data
        The value of each variable of its data block, as numbers and lists.
    init
        A first point for the chains, which is a rough estimate from the data.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(300, seed=1)["y"]
    >>> program = hd.stan_program("sv", y)
    >>> program.data["n"], list(program.init)
    (300, ['mu', 'phi', 'sigma', 'normals'])
    """

    code: str
    data: dict[str, Any]
    init: dict[str, Any]

    def __repr__(self) -> str:
        return self.code

    def save(self, folder: PathLike) -> Path:
        """Write the files `model.stan`, `data.json` and `init.json`, as CmdStan takes them.

        Parameters
        ----------
        folder
            Where to write them. It is made if need be.

        Returns
        -------
        pathlib.Path
            The folder.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> y = hd.load_model("sv").simulate(300, seed=1)["y"]
        >>> folder = hd.stan_program("sv", y).save("sv-in-stan")
        >>> sorted(file.name for file in folder.iterdir())
        ['data.json', 'init.json', 'model.stan']
        """
        files = {"model.stan": self.code}
        for name, values in (("data.json", self.data), ("init.json", self.init)):
            entries = [f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in values.items()]
            files[name] = "{\n" + ",\n".join(entries) + "\n}\n"
        return write_files(folder, files)


def stan_program(
    model: Model | PathLike, y: Any, *, times: Any = None, covariates: Any = None
) -> StanProgram:
    """The Stan program that the method "stan" samples, to read, to edit or to run yourself.

    It is written from the model's own formulas and priors. Stan need not be installed.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, as for `fit`.
    times, covariates
        As for `fit`.

    Returns
    -------
    StanProgram
        The code and the data. The parameters keep their names, and `x` is the hidden path, with an
        entry for each step: a gap in `times` of several whole steps has entries of its own.

    Raises
    ------
    UnsupportedError
        If a parameter has no prior, or a function of your own cannot be written in Stan.

    Warns
    -----
    HiddendiffWarning
        For a fault in the data, as `fit` does.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(300, seed=1)["y"]
    >>> print(hd.stan_program("sv", y).code)
    // Model "sv": Returns whose log variance is an AR(1) state
    ...
    model {
      mu ~ normal(0, 10);
      (phi + 1) / 2 ~ beta(5, 1.5);
      sigma ~ normal(0, 1);
    ...
    """
    model = model_for(model, covariates, y).without_values()
    series = checked_series(model, y, times, covariates)
    if reason := priors(model) or why_no_program(model):
        raise UnsupportedError(f'Model "{model.name}" has no Stan program: {reason}.')
    warn_of(screen(model, series))
    writer = Writer(model, series)
    pilot = pilot_values(Problem(model, series, np.random.default_rng(0)))
    return StanProgram(writer.code(), writer.data(pilot), writer.start(pilot))
