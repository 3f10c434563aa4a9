"""Stan at its best on the log-AR(1) models: a non-centred program for each, timed by Stan itself."""

import contextlib
import io
import re

import arviz as az
import numpy as np
import stan

TEMPLATE = """
data {{ int n; vector[n] y; }}
transformed data {{ vector[n] squares = square(y); }}
parameters {{
  real mu;
  real<lower=0, upper=1> phi_unit;
  real<lower=0> sigma;
  {parameter}
  vector[n] shocks;
}}
model {{
  real phi = 2 * phi_unit - 1;
  vector[n] x = sigma * shocks;
  x[1] /= sqrt(1 - square(phi));
  for (t in 2:n) x[t] += phi * x[t - 1];
  x += mu;
  shocks ~ std_normal();
  sigma ~ std_normal();
  {terms}
}}
"""
PRIORS = "mu ~ normal(0, 10); phi_unit ~ beta(5, 1.5);"
# Each model's own parameter, its declaration and start, and its terms with the package's priors.
MODELS = {
    "sv-ksc": (
        {},
        "",
        """mu ~ normal(0, sqrt(10)); phi_unit ~ beta(20, 1.5);
        target += -0.5 * (sum(x) + dot_product(squares, exp(-x)));""",
    ),
    "sv-t": (
        {"nu": 10.0},
        "real<lower=2, upper=200> nu;",
        PRIORS + "nu ~ gamma(2, 0.1); y ~ student_t(nu, 0, exp(x / 2) * sqrt((nu - 2) / nu));",
    ),
    "sv-leverage": (
        {"rho": -0.5},
        "real<lower=-0.99, upper=0.99> rho;",
        PRIORS
        + """vector[n] xi = y .* exp(-x / 2);
        target += -0.5 * (sum(x) + square(xi[n]) + (n - 1) * log1m(square(rho))
                          + dot_self(xi[:n - 1] - rho * shocks[2:]) / (1 - square(rho)));""",
    ),
}


def sample(y: np.ndarray, model: str = "sv-ksc", chains: int = 4) -> tuple[float, float]:
    """The smallest bulk ESS, and the seconds of warm-up and sampling, one chain after another."""
    draws, seconds, (own, parameter, terms) = [], 0.0, MODELS[model]
    code = TEMPLATE.format(parameter=parameter, terms=terms)
    names = ("mu", "phi_unit", "sigma", *own)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        program = stan.build(code, {"n": len(y), "y": y})  # a seed would replay a cached fit
        for _ in range(chains):
            start = {"mu": float(np.log(y.var())), "phi_unit": 0.97, "sigma": 0.2} | own
            fit = program.sample(num_chains=1, num_warmup=500, num_samples=1000, init=[start])
            draws.append([fit[name][0] for name in names])
            seconds += float(re.findall(rb"([\d.]+) seconds \(Total\)", fit.stan_outputs[0])[0])
    return min(float(az.ess(each)) for each in np.swapaxes(draws, 0, 1)), seconds
