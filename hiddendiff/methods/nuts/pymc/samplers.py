"""Runs NUTS on a built model, in PyMC's own sampler or in nutpie. Each returns ArviZ's groups."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from hiddendiff.errors import StartError
from hiddendiff.methods.contract import NutsOptions, Problem
from hiddendiff.results.arviz_versions import unpack
from hiddendiff.runtime import progress, workers

Groups = dict[str, xr.Dataset]


def _with_pymc(problem: Problem, options: NutsOptions, built: Any, names: list[str]) -> Groups:
    import pymc as pm

    total = options.chains * (options.tune + options.draws)
    with _quiet(), progress.task("pymc", total) as advance:
        try:
            trace = pm.sample(
                options.draws,
                tune=options.tune,
                chains=options.chains,
                cores=workers.most_processes(min(problem.cores, options.chains)),
                mp_ctx=workers.process_context(),
                blas_cores=None,
                random_seed=problem.seeds(1)[0],
                target_accept=options.target_accept,
                nuts_sampler="pymc",
                var_names=names,
                model=built.model,
                progressbar=False,
                compute_convergence_checks=False,
                callback=lambda trace, draw: advance(1),
            )
        except pm.exceptions.SamplingError as error:
            raise StartError(f"PyMC found no finite likelihood at its start. {error}") from None
        except ValueError as error:
            if "Not enough samples" in str(error):  # how PyMC reports Ctrl-C during tuning
                raise KeyboardInterrupt from None
            raise
    return unpack(trace)


def _with_nutpie(problem: Problem, options: NutsOptions, built: Any, names: list[str]) -> Groups:
    """nutpie is called directly, since PyMC 5 would hand it no number of cores."""
    import nutpie

    with _quiet(), progress.task("pymc"):
        compiled = nutpie.compile_pymc_model(built.model, var_names=names)
        trace = nutpie.sample(
            compiled,
            draws=options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=min(problem.cores, options.chains),
            seed=problem.seeds(1)[0],
            target_accept=options.target_accept,
            save_warmup=False,
            progress_bar=False,
        )
    groups = unpack(trace)
    renamed = {"logp": "lp", "mean_tree_accept": "acceptance_rate"}
    return groups | {"sample_stats": groups["sample_stats"].rename(renamed)}


SAMPLERS = {"pymc": _with_pymc, "nutpie": _with_nutpie}


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence PyMC's log, whose findings are reported by name, and keep NumPy's global state."""
    loggers = [logging.getLogger(name) for name in ("pymc", "pytensor")]
    levels = [logger.level for logger in loggers]
    state = np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for logger in loggers:
                logger.setLevel(logging.CRITICAL)
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
