"""Random combinations of features, and their answers from a dense grid that owes nothing to the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import hiddendiff as hd

from helpers import ar1

N = 84
LAWS = {
    "gaussian": hd.Additive("gaussian", 0.3),
    "returns": hd.Returns(),
    "leverage": hd.Returns(leverage=True),
    "realized": hd.Returns(realized=True),
    "counts": hd.Counts("poisson"),
    "exposure": hd.Counts("poisson", exposure="people"),
}
RETURNS = ("returns", "leverage", "realized")
PHI, SIGMA, RHO, BIAS, MEASURE_SD = 0.85, 0.35, -0.5, -0.3, 0.4
KINDS = {"a": 0.0, "b": 0.4, "c": -0.3}  # the effect of each category


@dataclass
class Crossing:
    """A model with every parameter fixed, its data, and the features that it has."""

    law: str
    features: set
    model: hd.Model
    y: pd.Series  # as the user gives it
    measure: pd.Series
    covariates: pd.DataFrame
    times: np.ndarray | None
    seen: np.ndarray  # y as the model should read it

    def __str__(self):
        return f"{self.law} with {sorted(self.features)}"

    def data(self, rows=slice(None)):
        if self.law == "realized":
            return pd.DataFrame({"ret": self.y, "log_rv": self.measure}).iloc[rows]
        return self.y.iloc[rows]

    def keywords(self, rows=slice(None)):
        return {
            "times": None if self.times is None else self.times[rows],
            "covariates": self.covariates if self.model.inputs else None,
        }


def random_crossing(rng):
    law = str(rng.choice(list(LAWS)))
    chances = {"lag": 0.35, "level": 0.4, "category": 0.2, "gaps": 0.5, "flat": 0.3, "late": 0.25}
    chances |= {"mean": 0.4 * (law in (*RETURNS, "gaussian")), "filled": 0.3 * (law in RETURNS)}
    chances |= {"skips": 0.2, "uneven": 0.3 * (law in ("gaussian", "returns"))}
    features = {name for name, chance in chances.items() if rng.uniform() < chance}
    if "uneven" in features:
        features.discard("skips")
    days = pd.date_range("2021-03-01", periods=N, freq="D" if "filled" in features else "B")
    covariates = pd.DataFrame(rng.normal(size=(N, 2)), days, ["m", "l"])
    covariates["kind"] = rng.permutation(np.resize(list(KINDS), N))
    covariates["people"] = rng.uniform(0.5, 3, N)
    steps = rng.choice([1.0, 1.0, 2.0, 3.0] if "skips" in features else [0.4, 1.0, 1.7], N)
    times = np.cumsum(steps) if features & {"skips", "uneven"} else None

    mean, level = effects(law, features, covariates, np.zeros(N))
    x = centre(law) + ar1(N, PHI, SIGMA, rng) + level
    if law in RETURNS:
        y = mean + np.exp(x / 2) * rng.normal(size=N)
    else:
        y = mean + rng.normal(x, 0.3**0.5) if law == "gaussian" else 1.0 * rng.poisson(np.exp(x))
    measure = x + BIAS + MEASURE_SD * rng.normal(size=N)
    if "gaps" in features:
        y[rng.uniform(size=N) < 0.08], measure[rng.uniform(size=N) < 0.08] = np.nan, np.nan
    if "late" in features:
        y[:5], measure[:5] = np.nan, np.nan
        covariates.iloc[:3] = np.nan  # where nothing is observed, no covariate is needed
    closed = (days.day_of_week >= 5) & ~np.isnan(y)
    given = pd.Series(np.where(closed, 0.0, y), days, name="ret")
    parts = given, pd.Series(measure, days), covariates, times, np.where(closed, np.nan, y)
    return Crossing(law, features, known_model(law, features), *parts)


def centre(law):
    return -1.0 if law in RETURNS else 1.0


def lag_coefficient(law):
    return 0.02 if law in ("counts", "exposure") else 0.3


def known_model(law, features):
    if "uneven" in features:
        kappa = -np.log(PHI)
        state, values = (
            hd.Vasicek(),
            {"kappa": kappa, "sigma2": 2 * kappa * SIGMA**2 / (1 - PHI**2)},
        )
    else:
        state, values = hd.AR1(), {"phi": PHI, "sigma": SIGMA}
    roles = {"mean": ["m"] * ("mean" in features), "level": ["l"] * ("level" in features)}
    roles["level"] += ["kind"] * ("category" in features)
    lag_role = "level" if law in ("counts", "exposure") else "mean"
    roles[lag_role] += ["lag1"] * ("lag" in features)
    categories = {"kind": list(KINDS)} if "category" in features else None
    model = hd.Model(state, LAWS[law]).with_covariates(**roles, categories=categories)
    values |= {"mu": centre(law), "rho": RHO, "bias": BIAS, "measure_sd": MEASURE_SD}
    values |= {"mean_m": 0.5, "level_l": 0.3, f"{lag_role}_lag1": lag_coefficient(law)}
    values |= {f"level_kind_{kind}": effect for kind, effect in KINDS.items()}
    model = model.fix(**{name: values[name] for name in model.free})
    return model.with_initial("flat") if "flat" in features else model


def effects(law, features, covariates, lag):
    """What the covariates add to the mean, and to the level."""
    mean = 0.5 * covariates["m"].to_numpy() * ("mean" in features)
    level = 0.3 * covariates["l"].to_numpy() * ("level" in features)
    level = level + covariates["kind"].map(KINDS).to_numpy(float) * ("category" in features)
    level = level + np.log(covariates["people"].to_numpy()) * (law == "exposure")
    lagged = lag_coefficient(law) * lag * ("lag" in features)
    return (mean, level + lagged) if law in ("counts", "exposure") else (mean + lagged, level)


class Dense:
    """The filter of a crossing on a few hundred nodes. It begins at the row `first`."""

    def __init__(self, case, mu=None):
        self.case, self.mu = case, centre(case.law) if mu is None else mu
        flat = "flat" in case.features
        self.x = centre(case.law) + np.linspace(-6, 6, 241)
        if flat:  # one observation leaves the state a long tail
            self.x = centre(case.law) + np.linspace(-16, 26, 421)
        lag = pd.Series(case.seen).ffill().shift().to_numpy()
        self.y = np.where(np.isnan(lag) & ("lag" in case.features), np.nan, case.seen)
        self.mean, self.level = effects(
            case.law, case.features, case.covariates, np.nan_to_num(lag)
        )
        confines = self.y > 0 if case.law in ("counts", "exposure") else ~np.isnan(self.y)
        self.first = int(confines.argmax()) if flat else 0
        self.gaps = np.ones(N) if case.times is None else np.diff(case.times)
        self._plain = {}
        law = stats.norm.pdf(self.x, self.mu, SIGMA / np.sqrt(1 - PHI**2))
        law = np.ones_like(law) if flat else law / law.sum()
        self.filtered, self.increments = np.full((N, len(law)), np.nan), np.zeros(N)
        for t in range(self.first, N):
            law = law * self.density(t, self.y[t]) * self.measure_density(t)
            self.increments[t] = 0.0 if flat and t == self.first else np.log(law.sum())
            self.filtered[t] = law / law.sum()
            law = self.step(self.filtered[t], t, self.y[t]) if t + 1 < N else law

    def given_state(self, t, lag_change=0.0):
        """SciPy's law of y at each node."""
        shift = lag_coefficient(self.case.law) * lag_change
        signal = self.x + self.level[t]
        if self.case.law in RETURNS:
            return stats.norm(self.mean[t] + shift, np.exp(signal / 2))
        if self.case.law == "gaussian":
            return stats.norm(self.mean[t] + shift + signal, 0.3**0.5)
        return stats.poisson(np.exp(signal + shift))

    def density(self, t, y, lag_change=0.0):
        if np.isnan(y):
            return 1.0
        law = self.given_state(t, lag_change)
        return law.pmf(y) if self.case.law in ("counts", "exposure") else law.pdf(y)

    def measure_density(self, t):
        measure = self.case.measure.iloc[t]
        if self.case.law != "realized" or np.isnan(measure):
            return 1.0
        return stats.norm.pdf(measure, self.x + self.level[t] + BIAS, MEASURE_SD)

    def step(self, law, t, y):
        """From row t to the next, once y has been seen there."""
        gap = self.gaps[t]
        if self.case.law == "leverage" and not np.isnan(y):
            shock = (y - self.mean[t]) * np.exp(-(self.x + self.level[t]) / 2)
            law = law @ self._kernel(PHI, SIGMA * np.sqrt(1 - RHO**2), SIGMA * RHO * shock)
            gap -= 1
        if gap > 0 and gap not in self._plain:
            sd = SIGMA * np.sqrt((1 - PHI ** (2 * gap)) / (1 - PHI**2))
            self._plain[gap] = self._kernel(PHI**gap, sd, 0.0)
        return law @ self._plain[gap] if gap > 0 else law

    def _kernel(self, persistence, sd, shift):
        z = (self.x - (self.mu + persistence * (self.x - self.mu) + shift)[:, None]) / sd
        return np.exp(-(z**2) / 2) * (self.x[1] - self.x[0]) / (sd * np.sqrt(2 * np.pi))

    def predicted(self, t):
        return self.step(self.filtered[t - 1], t - 1, self.y[t - 1])

    def log_score(self, t, horizon):
        """log p(y_t | data up to `horizon` rows before), for a horizon of 1 or 2."""
        if horizon == 1:
            return np.log(self.predicted(t) @ self.density(t, self.y[t]))
        between = self.predicted(t - 1)
        if "lag" not in self.case.features:
            return np.log(self.step(between, t - 1, np.nan) @ self.density(t, self.y[t]))
        # Integrate over the observation in between, which is this one's lag.
        values, width = np.arange(120.0), 1.0
        if self.case.law not in ("counts", "exposure"):
            values, width = np.linspace(-9, 11, 161, retstep=True)
        own_lag = pd.Series(self.case.seen[:t]).dropna().iloc[-1]
        terms = [
            self.step(between * self.density(t - 1, v), t - 1, v)
            @ self.density(t, self.y[t], v - own_lag)
            for v in values
        ]
        return np.log(np.sum(terms) * width)


def posterior_of_mu(case):
    """The mean and the sd of mu, under the prior Normal(its true value, 0.3)."""
    grid = centre(case.law) + np.linspace(-1.2, 1.2, 17)
    heights = [Dense(case, mu).increments.sum() for mu in grid]
    weights = special.softmax(heights + stats.norm.logpdf(grid, centre(case.law), 0.3))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)
