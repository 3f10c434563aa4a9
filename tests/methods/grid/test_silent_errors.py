"""A seeded search for answers that are wrong and do not say so. Run it with `-m slow -s`.

The models are Gaussian, so a Kalman filter on a fine grid of parameters gives the truth.
"""

from collections import Counter

import numba
import numpy as np
import pytest
from scipy import ndimage, optimize, special, stats

import hiddendiff as hd

from helpers import ar1, warning_names

CASES = 240
MU_SD, NOISE_BOUNDS = 3.0, (1e-4, 10.0)
# These say that the answer may be wrong. The others describe the data, the prior or the model.
DOUBTS = {"ConvergenceWarning", "StuckChainWarning", "ImportanceSamplingWarning", "GridWarning"}


@numba.njit
def quadratics(y, phis, sigmas, noises):
    """Kalman's log-likelihood at each point of a grid, as a + b mu - c mu² / 2."""
    out = np.zeros((3, len(phis), len(sigmas), len(noises)))
    for i, j, k in np.ndindex(out.shape[1:]):
        phi, step, noise = phis[i], sigmas[j] ** 2, noises[k]
        of_y, of_one, p, a, b, c, product = 0.0, 0.0, step / (1 - phi**2), 0.0, 0.0, 0.0, 1.0
        for value in y:
            if not np.isnan(value):
                weight, e, d = 1 / (p + noise), value - of_y, 1 - of_one
                a, b, c = a - e * e * weight / 2, b + e * d * weight, c + d * d * weight
                of_y, of_one = of_y + p * weight * e, of_one + p * weight * d
                p, product = p * noise * weight, product * weight / (2 * np.pi)
                if not 1e-100 < product < 1e100:
                    a, product = a + np.log(product) / 2, 1.0
            of_y, of_one, p = phi * of_y, phi * of_one, phi**2 * p + step
        out[:, i, j, k] = a + np.log(product) / 2, b, c
    return out


def random_case(seed):
    rng = np.random.default_rng([11, seed])
    free_mu, free_noise = rng.uniform() < 0.5, seed % 5 == 0
    n = rng.choice([15, 30, 60, 150] if free_noise else [15, 30, 60, 150, 400])
    kinds = [rng.uniform(-0.9, 0.9), -rng.uniform(0.9, 0.995), rng.uniform(0.97, 0.999)]
    first, second = rng.choice(kinds, 2, replace=False)
    noise = 10 ** rng.choice([rng.uniform(-5, -2), rng.uniform(-2, 0.5)], p=[0.2, 0.8])
    y = ar1(n, first, 10 ** rng.uniform(-1.2, 0), rng) + rng.normal(0, noise**0.5, n)
    if rng.uniform() < 0.4:
        y += ar1(n, second, 10 ** rng.uniform(-1.2, -0.3), rng)
    if n > 15 and rng.uniform() < 0.4:
        y[rng.uniform(size=n) < rng.uniform(0, 0.3)] = np.nan
        y[n // 3 : n // 3 + n // 10] = np.nan
    model = hd.Model(hd.AR1(), hd.Additive("gaussian", None if free_noise else noise))
    model = model.with_priors(mu=hd.Normal(0, MU_SD), phi=hd.Uniform(-1, 1), sigma=hd.HalfNormal(2))
    if free_noise:
        model = model.with_priors(noise_variance=hd.LogNormal(-2, 2))
        model = model.with_bounds(noise_variance=NOISE_BOUNDS)
    return (model, y + rng.normal()) if free_mu else (model.fix(mu=0.0), y)


def truth(model, y):
    """Each parameter's posterior mean and sd, and the highest log-likelihood."""
    free_mu, known = "mu" in model.free, model.observation.variance
    axes = [np.linspace(-7, 7, 450 if known else 170), np.linspace(-9, 2.5, 450 if known else 150)]
    axes.append(np.log([known]) if known else np.linspace(*np.log(NOISE_BOUNDS), 110))

    def at(*u):
        return quadratics(y, np.tanh(u[0]), np.exp(u[1]), np.exp(u[2]))

    def highest_over_mu(a, b, c):
        return a + free_mu * b**2 / (2 * c)

    (a, b, c), (z, log_sigma, log_noise) = at(*axes), np.meshgrid(*axes, indexing="ij", sparse=True)
    precision = c + 1 / MU_SD**2
    log_mass = a + free_mu * (b**2 / precision - np.log(precision)) / 2
    log_mass += -2 * np.log(np.cosh(z)) + log_sigma - np.exp(2 * log_sigma) / 8
    mass = special.softmax(log_mass + stats.norm.logpdf(log_noise, -2, 2))
    values = {"mu": b / precision, "phi": np.tanh(z), "sigma": np.exp(log_sigma)}
    values["noise_variance"], moments = np.exp(log_noise), {}
    for name in model.free:
        mean = (mass * values[name]).sum()
        spread = (values[name] - mean) ** 2 + (name == "mu") / precision
        moments[name] = mean, np.sqrt((mass * spread).sum())
    heights = highest_over_mu(a, b, c)
    tops = np.argwhere(heights == ndimage.maximum_filter(heights, 5))
    climbs = [
        optimize.minimize(
            lambda u: -highest_over_mu(*at(*u[:, None])).item(),
            [axis[i] for axis, i in zip(axes, top, strict=True)],
            bounds=[(axis[0], axis[-1]) for axis in axes],
        )
        for top in sorted(tops, key=lambda top: -heights[tuple(top)])[:6]
    ]
    return moments, -min(climb.fun for climb in climbs)


def verdicts(seed):
    model, y = random_case(seed)
    moments, highest = truth(model, y)
    for method in ("exact", "mle"):
        try:
            result = hd.fit(model, y, method, seed=seed, cores=1)
        except hd.HiddendiffError:
            yield method, "warned"
            continue
        if method == "exact":
            estimate = hd.summary(result)["estimate"]
            right = all(
                abs(estimate[name] - mean) < 0.2 * sd for name, (mean, sd) in moments.items()
            )
        else:
            right = abs(result.attrs["log_likelihood"] - highest) < 0.01
        doubted = warning_names(result) & DOUBTS
        yield method, "warned" if doubted else "right" if right else "silently wrong"


@pytest.mark.slow
def test_no_random_gaussian_model_is_silently_wrong():
    found = [(seed, *verdict) for seed in range(CASES) for verdict in verdicts(seed)]
    counts = Counter(case[1:] for case in found)
    print(*sorted(counts.items()), sep="\n")
    assert not [case for case in found if case[2] == "silently wrong"]
    assert max(counts["exact", "warned"], counts["mle", "warned"]) < CASES / 10
