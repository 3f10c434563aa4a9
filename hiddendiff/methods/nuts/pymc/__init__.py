"""NUTS on the parameters and the whole path, in PyMC.

Log-chi² noise is replaced by a normal mixture. Each draw's importance weight towards the exact
law measures what that costs, and `reweight` resamples by those weights.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import numpy as np

from hiddendiff.errors import ApproximationWarning, StartError, require_extra
from hiddendiff.methods.contract import NutsOptions, Problem
from hiddendiff.methods.diagnostics.bayesian import chain_answer
from hiddendiff.methods.nuts.pymc.cache import drop_damaged_files, naming_a_full_cache
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Array, Generator
from hiddendiff.numerics.weights import importance_ess, resampled
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import Groups, arviz, pareto_k, unpack
from hiddendiff.runtime import progress, workers
from hiddendiff.runtime.caches import writable_home

_POOR_SHARE = 0.25  # an ESS per draw at which reweighting would double the Monte Carlo error
_KEPT_STATS = ("diverging", "energy", "lp", "step_size", "n_steps", "acceptance_rate")
_SAMPLER_OPTIONS = set(NutsOptions.model_fields)  # PyMC and nutpie take them by the same names


class Options(NutsOptions):
    mixture: Literal["omori", "ksc", "none"] = "omori"
    """What stands for log-chi² noise: the normal mixture "omori" (10 components) or "ksc" (7), or
    "none" for the exact law. Student-t returns and a mean return always take the exact law."""
    reweight: bool = False
    """Whether to resample the draws by their importance weights, which removes the mixture's
    error."""
    sampler: Literal["pymc", "nutpie"] = "pymc"
    """Whose NUTS to run: "pymc", or "nutpie" if that is installed."""


def built_for(problem: Problem, mixture: str) -> Any:
    """The PyMC model with its start. PyMC is imported here, since that takes seconds."""
    arviz()  # imported first, without its notice
    with writable_home():
        from hiddendiff.methods.nuts.pymc.building import build

    drop_damaged_files()
    with naming_a_full_cache():
        return build(problem.model, problem.series, pilot_values(problem), mixture)


def run(problem: Problem, options: Options) -> Answer:
    """Sample, keeping the parameters and not the path."""
    if options.sampler == "nutpie":
        require_extra("nutpie")
    built = built_for(problem, options.mixture)
    names = [*problem.model.free, *({"log_weight"} & set(built.model.named_vars))]
    with naming_a_full_cache():
        groups = SAMPLERS[options.sampler](problem, options, built, names)
    posterior, recorded = groups["posterior"], groups["sample_stats"]
    draws = np.stack([posterior[name].to_numpy() for name in problem.model.free], axis=-1)
    if draws.shape[:2] != (options.chains, options.draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
    stats = {name: recorded[name].to_numpy() for name in _KEPT_STATS if name in recorded}
    statistics: dict[str, Any] = {}
    if "log_weight" in names:
        stats["log_weight"] = posterior["log_weight"].to_numpy()
        statistics = _judge_mixture(problem, stats["log_weight"].ravel())
    answer = chain_answer(problem, draws, stats)
    if options.reweight and "log_weight" in names:
        _resample(answer, stats["log_weight"], problem.rng)
        built.approximations[-1] += ", and the draws are resampled towards the exact law"
    answer.statistics = {"approximations": "; ".join(built.approximations) or "none", **statistics}
    return answer


def _judge_mixture(problem: Problem, log_weights: Array) -> dict[str, float]:
    size = importance_ess(log_weights)
    if size < _POOR_SHARE * len(log_weights):
        problem.warn(
            ApproximationWarning,
            f"The normal mixture fits these data poorly: reweighting to the exact law keeps "
            f'{size:.0f} of {len(log_weights)} draws. Outliers do this. Use mixture="none".',
        )
    return {"importance_ess": size, "pareto_k": pareto_k(log_weights)}


def _resample(answer: Answer, log_weights: Array, rng: Generator) -> None:
    """Each chain by its own weights."""
    for chain, row in enumerate(log_weights.copy()):
        kept = resampled(row, len(row), rng)
        answer.draws[chain] = answer.draws[chain, kept]
        for values in answer.sample_stats.values():
            values[chain] = values[chain, kept]


def _with_pymc(problem: Problem, options: NutsOptions, built: Any, names: list[str]) -> Groups:
    import pymc as pm

    total = options.chains * (options.tune + options.draws)
    with _quiet(), progress.task("pymc", total) as advance:
        try:
            trace = pm.sample(
                **options.model_dump(include=_SAMPLER_OPTIONS),
                cores=workers.most_processes(min(problem.cores, options.chains)),
                mp_ctx=workers.process_context(),
                blas_cores=None,
                random_seed=problem.seeds(1)[0],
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
            **options.model_dump(include=_SAMPLER_OPTIONS),
            cores=min(problem.cores, options.chains),
            seed=problem.seeds(1)[0],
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
    with ExitStack() as restore, warnings.catch_warnings(action="ignore"):
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        for logger in map(logging.getLogger, ("pymc", "pytensor")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield
