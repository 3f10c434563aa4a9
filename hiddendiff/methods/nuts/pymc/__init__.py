"""NUTS on the parameters and the whole path, in PyMC.

Log-chi² noise is replaced by a normal mixture. Each draw's importance weight towards the exact
law measures what that costs, and `reweight` resamples by those weights.

`building` makes the model, in the coordinates of `path`; `compiled_density` evaluates it quickly.
Where the path lives at zero, `summed` integrates it out under the mixture instead.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hiddendiff.errors import ApproximationWarning, OptionError, StartError, require_extra
from hiddendiff.methods.contract import Draws, NutsOptions, Problem, Tune
from hiddendiff.methods.diagnostics.bayesian import chain_answer, needs_more_draws
from hiddendiff.methods.nuts.pymc.cache import drop_damaged_files, naming_a_full_cache
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Array, Generator
from hiddendiff.numerics.weights import importance_ess, resampled
from hiddendiff.results.answer import Answer
from hiddendiff.results.arviz_versions import Groups, arviz, pareto_k, unpack
from hiddendiff.runtime import notes, progress, workers
from hiddendiff.runtime.caches import writable_home

if TYPE_CHECKING:
    from hiddendiff.methods.nuts.pymc.building import Built
    from hiddendiff.methods.nuts.pymc.summed import SummedPath

_POOR_SHARE = 0.25  # an ESS per draw at which reweighting would double the Monte Carlo error
_JUDGED = 200  # draws whose weights are found, where the path is summed out and none is resampled
# In its first 200 iterations NUTS takes at most 2⁵ steps, and not 2⁸. Its steps are short until it has
# learnt the parameters' scales, but the path's coordinates need no long trajectory to settle.
_EARLY_DEPTH = 5
_CANNOT_SUM = (
    'The hidden path stays near zero, where NUTS is very slow. "pymc" sums such a path out only under '
    'a normal mixture for log-chi² noise, without leverage. Here the method "exact" is much quicker.'
)
_KEPT_STATS = ("diverging", "energy", "lp", "step_size", "n_steps", "acceptance_rate")
_SAMPLER_OPTIONS = set(NutsOptions.model_fields)  # PyMC and nutpie take them by the same names


class Options(NutsOptions):
    draws: Draws = 600
    tune: Tune = 300
    mixture: Literal["omori", "ksc", "none"] = "omori"
    """What stands for log-chi² noise: the normal mixture "omori" (10 components) or "ksc" (7), or
    "none" for the exact law. Student-t returns and a mean return always take the exact law."""
    path: Literal["auto", "sampled", "summed"] = "auto"
    """Whether the hidden path is "sampled" by NUTS, or "summed" out on a grid under the mixture.
    "auto" sums out a path that lives at zero, where NUTS crawls."""
    reweight: bool = False
    """Whether to resample the draws by their importance weights, which removes the mixture's
    error."""
    sampler: Literal["pymc", "nutpie"] = "pymc"
    """Whose NUTS to run: "pymc", or "nutpie" if that is installed."""


@contextmanager
def using_pymc() -> Iterator[None]:
    """A block that builds or compiles a PyMC model. PyMC is imported here, since that takes seconds."""
    arviz()  # imported first, without its notice
    with writable_home():
        import_module("pymc")
    drop_damaged_files()
    with naming_a_full_cache():
        yield


def run(problem: Problem, options: Options) -> Answer:
    """Sample, keeping the parameters and not the path."""
    if options.sampler == "nutpie":
        require_extra("nutpie")
    with using_pymc():
        built, summed = _prepared(problem, options)
        draws, stats = _sample_enough(problem, options, built.model)
    log_weights = stats.get("log_weight")
    if summed:
        summed.check_grid(problem, draws)
        if options.reweight:
            log_weights = stats["log_weight"] = summed.log_weights(draws, problem.rng)
        else:  # each weight costs a smoothed path, and some suffice to judge the mixture
            thinning = max(options.chains * options.draws // _JUDGED, 1)
            log_weights = summed.log_weights(draws[:, ::thinning], problem.rng)
    statistics: dict[str, Any] = {"path": "summed" if summed else "sampled"}
    if log_weights is not None:
        statistics |= _judge_mixture(problem, log_weights.ravel(), is_summed=summed is not None)
    answer = chain_answer(problem, draws, stats)
    if options.reweight and "log_weight" in stats:
        _resample(answer, stats["log_weight"], problem.rng)
        built.approximations[-1] += ", and the draws are resampled towards the exact law"
    answer.statistics = {"approximations": "; ".join(built.approximations) or "none", **statistics}
    return answer


def _prepared(problem: Problem, options: Options) -> tuple["Built", "SummedPath | None"]:
    """The PyMC model to sample; and what sums its path out, if anything does."""
    from hiddendiff.methods.nuts.pymc import building
    from hiddendiff.methods.nuts.pymc.summed import SummedPath, lives_at_zero

    model, series, mixture = problem.model, problem.series, options.mixture
    approximate = building.under_mixture(model, mixture)
    if options.path == "summed" and approximate is None:
        raise OptionError(
            'path="summed" needs a normal mixture for log-chi² noise, and no leverage. To sum the '
            'path out under the exact law, use the method "exact", or hd.pymc_distribution.'
        )
    pilot = pilot_values(problem)
    is_summed = lives_at_zero(model, pilot) if options.path == "auto" else options.path == "summed"
    if is_summed and approximate is not None:
        summed = SummedPath(model, approximate, series, pilot)
        return summed.build(mixture), summed
    if is_summed:
        notes.tell(_CANNOT_SUM)  # now, and not with the warnings, which come after the wait
    given = model, series, pilot, mixture
    # nutpie gains its speed by never calling Python, as the compiled density would make it do.
    compiled = building.build_compiled(*given) if options.sampler == "pymc" else None
    return compiled or building.build(*given), None


def _sample_enough(
    problem: Problem, options: Options, built: Any
) -> tuple[Array, dict[str, Array]]:
    """The draws and their statistics. Long chains that mix poorly are run twice, and thinned by two."""
    draws, stats = _sample(problem, options, built)
    if not needs_more_draws(problem.model.free, draws):
        return draws, stats
    later_draws, later_stats = _sample(problem, options, built)
    both = {name: np.hstack([stats[name], later_stats[name]]) for name in stats}
    thinned = {name: values[:, ::2] for name, values in both.items()}
    thinned["diverging"] = thinned["diverging"] | both["diverging"][:, 1::2]  # none is lost
    return np.hstack([draws, later_draws])[:, ::2], thinned


def _sample(problem: Problem, options: Options, built: Any) -> tuple[Array, dict[str, Array]]:
    """One run: draws (chain, draw, parameter), and statistics (chain, draw)."""
    names = [*problem.model.free, *({"log_weight"} & set(built.named_vars))]
    groups = SAMPLERS[options.sampler](problem, options, built, names)
    posterior, recorded = groups["posterior"], groups["sample_stats"]
    draws = np.stack([posterior[name].to_numpy() for name in problem.model.free], axis=-1)
    if draws.shape[:2] != (options.chains, options.draws):
        raise KeyboardInterrupt  # PyMC swallows it, and returns what it has
    stats = {name: recorded[name].to_numpy() for name in _KEPT_STATS if name in recorded}
    if "log_weight" in names:
        stats["log_weight"] = posterior["log_weight"].to_numpy()
    return draws, stats


def _judge_mixture(problem: Problem, log_weights: Array, is_summed: bool) -> dict[str, float]:
    size = importance_ess(log_weights)
    if size < _POOR_SHARE * len(log_weights):
        # Without the mixture, a path that was summed out would be sampled, and NUTS would crawl.
        remedy = 'the method "exact"' if is_summed else 'mixture="none"'
        problem.warn(
            ApproximationWarning,
            f"The normal mixture fits these data poorly: reweighting to the exact law keeps "
            f"{size:.0f} of {len(log_weights)} draws. Outliers do this. Use {remedy}.",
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
                early_max_treedepth=_EARLY_DEPTH,
                var_names=names,
                model=built,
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
        compiled = nutpie.compile_pymc_model(built, var_names=names)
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
