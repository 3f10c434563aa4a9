"""The models with covariates, jumps, a realized measure or a user's law: accuracy and speed.

    python benchmarks/wider_models.py DATA_FOLDER [PART ...]

The parts are fits, jumps, bates, measurement and nuts; all by default. See docs/speed.md.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import hiddendiff as hd
from hiddendiff.results.arviz_versions import effective_size

from engine import bootstrap_filter, timed
from real_series import euro_returns, spy
from timing import one_core, rate, seconds, show, work

PUBLISHED = pd.DataFrame(  # SVDNF's estimates and standard errors
    [
        [-9.097, 0.964, 0.298, -0.838, 0.039, -0.007, 0.011],
        [0.096, 0.004, 0.017, 0.028, 0.018, 0.004, 0.001],
    ],
    ["published", "se"],
    hd.load_model("sv-jumps").free,
).T


def sp500(folder: Path) -> pd.Series:
    """Daily returns, 2007 to 2022."""
    return pd.read_csv(folder / "sp500_svdnf.csv", index_col=0, parse_dates=True)["simple_return"]


def fits(folder: Path) -> None:
    """`exact` and its states, in the units of benchmarks/engine.py."""
    euro, regression = (
        euro_returns(folder),
        hd.load_model("sv").with_covariates(["USD", "JPY", "GBP"]),
    )
    cases = [
        (regression, euro["CAD"], euro, 3),
        ("realized-sv", spy(folder), None, 3),
        ("sv-jumps", sp500(folder), None, 1),
    ]
    for model, y, covariates, seeds in cases:
        fit = partial(hd.fit, model, covariates=covariates, cores=1)
        hd.states(fit(y[:200], seed=1, draws=20, rounds=1), draws=2)  # compiles
        rows = []
        with one_core():
            for seed in range(1, seeds + 1):
                unit = seconds(partial(bootstrap_filter, len(y)), repeats=1)[0]
                result, exact = timed(fit, y, seed=seed)
                both = exact + timed(hd.states, result, cores=1)[1]
                rows.append(
                    [
                        both / unit,
                        unit,
                        result.attrs["likelihood_evaluations"],
                        hd.summary(result)["ess"].min(),
                    ]
                )
        line = "{}: {:.1f} units of {:.2f} s; {:.0f} likelihoods; ESS {:.0f}"
        print(line.format(result.attrs["model"], *np.median(rows, axis=0)), hd.warnings_of(result))
        print(hd.summary(result).iloc[:, :2].T.round(4).to_string(), flush=True)


def jumps(folder: Path) -> None:
    """The MLE of `sv-jumps` beside the published one."""
    result = hd.fit("sv-jumps", sp500(folder), "mle", intervals="wald")
    table = PUBLISHED.assign(ours=hd.summary(result)["estimate"])
    print(table.assign(gap=(table["ours"] - table["published"]) / table["se"]).round(4))
    print(f"log-likelihood {result.attrs['log_likelihood']:.2f}")
    print(hd.jump_probabilities(result, seed=1).nlargest(5).round(2), flush=True)


def bates(folder: Path, count: int = 200_000, runs: int = 6) -> None:
    """The quadrature against a plain particle filter that shares no code with the package."""
    y, p, dt = sp500(folder).to_numpy()[:1000], hd.load_model("bates").values, 1 / 252
    estimates, rng = np.zeros(runs), np.random.default_rng(1)

    def step(x: np.ndarray, shock: np.ndarray) -> np.ndarray:
        eta = p["rho"] * shock + np.sqrt(1 - p["rho"] ** 2) * rng.standard_normal(count)
        return np.abs(x + p["kappa"] * (p["mu"] - x) * dt + np.sqrt(p["sigma2"] * x * dt) * eta)

    for run in range(runs):
        x = rng.gamma(2 * p["kappa"] * p["mu"] / p["sigma2"], p["sigma2"] / (2 * p["kappa"]), count)
        for _ in range(100):  # from the diffusion's stationary law to the chain's
            x = step(x, rng.standard_normal(count))
        for value in y:
            jumped = rng.uniform(size=count) < p["jump_probability"]
            sizes = np.zeros(count)
            sizes[jumped] = rng.normal(p["jump_mean"], p["jump_sd"], jumped.sum())
            shock = (value - p["drift"] * dt - sizes) / np.sqrt(x * dt)
            below = np.cumsum(np.exp(-(shock**2) / 2) / np.sqrt(2 * np.pi * x * dt))
            estimates[run] += np.log(below[-1] / count)
            kept = np.searchsorted(below, (np.arange(count) + rng.uniform()) * below[-1] / count)
            x = step(x[kept], shock[kept])
    exact = hd.log_likelihood("bates", y, p)
    print(
        f"bates: {exact:.3f}, against {estimates.mean():.3f} ± {stats.sem(estimates):.3f}",
        flush=True,
    )


def measurement(folder: Path) -> None:
    """The SV law as a user writes it, against the built-in one."""
    law = hd.Measurement(lambda y, x, p: -0.5 * (np.log(2 * np.pi) + x + y**2 * np.exp(-x)))
    models, y = (hd.load_model("sv").with_observation(law), hd.load_model("sv")), sp500(folder)
    jobs = [
        partial(hd.log_likelihood, m, y, {"mu": -9.47, "phi": 0.975, "sigma": 0.248})
        for m in models
    ]
    print("log-likelihoods:", *(job() for job in jobs))
    with one_core():
        show("seconds for one, user's / built-in", *seconds(*jobs))
        show(
            "seconds for exact",
            *seconds(*(partial(hd.fit, m, y, seed=1, cores=1) for m in models), repeats=3),
        )


def nuts(folder: Path) -> None:
    """NUTS through `hd.pymc_distribution`, against `exact` and the method `pymc`, on pound/dollar."""
    import pymc as pm

    y = hd.read_series(folder / "ksc_gbpusd.csv", "ret_pct_demeaned")
    with pm.Model():  # the priors of sv-ksc
        phi = pm.Deterministic("phi", 2 * pm.Beta("half", 20, 1.5) - 1)
        sigma = pm.Deterministic("sigma", pm.math.sqrt(pm.InverseGamma("square", 2.5, 0.025)))
        parameters = {"mu": pm.Normal("mu", 0, np.sqrt(10)), "phi": phi, "sigma": sigma}
        hd.pymc_distribution("y", "sv", parameters, observed=y)
        sample = partial(
            pm.sample, cores=1, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
        sample(5, tune=5, chains=1)  # compiles
        work("sv-ksc", y, "pymc", draws=20, tune=20, chains=1)
        with one_core():
            began = time.perf_counter()
            trace = sample(1000, tune=500, chains=4)
            took = time.perf_counter() - began
            peer = rate(work("sv-ksc", y, "pymc"))
    exact, draws = hd.summary(hd.fit("sv-ksc", y, seed=1, draws=10_000)), trace["posterior"]
    gaps = [(float(draws[name].mean()) - row.estimate) / row.sd for name, row in exact.iterrows()]
    print(
        "from exact, in sds:",
        np.round(gaps, 3),
        "divergences:",
        int(trace["sample_stats"]["diverging"].sum()),
    )
    size = min(effective_size(draws[name].to_numpy()) for name in exact.index)
    show(f"ESS/s, pymc_distribution (ESS {size:.0f}) / pymc", size / took, peer)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    parts = {part.__name__: part for part in (fits, jumps, bates, measurement, nuts)}
    for chosen in sys.argv[2:] or parts:
        parts[chosen](Path(sys.argv[1]))
