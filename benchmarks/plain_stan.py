"""Stan at its best on the log-AR(1) model: a program for that model alone, timed by Stan itself."""

import contextlib
import io
import re

import arviz as az
import numpy as np
import stan

PROGRAM = """
data { int n; vector[n] y; }
transformed data { vector[n] squares = square(y); }
parameters {
  real mu;
  real<lower=0, upper=1> phi_unit;
  real<lower=0> sigma;
  vector[n] shocks;
}
model {
  real phi = 2 * phi_unit - 1;
  vector[n] x = sigma * shocks;
  x[1] /= sqrt(1 - square(phi));
  for (t in 2:n) x[t] += phi * x[t - 1];
  x += mu;
  target += -0.5 * (sum(x) + dot_product(squares, exp(-x)));
  shocks ~ std_normal();
  mu ~ normal(0, sqrt(10));
  phi_unit ~ beta(20, 1.5);
  sigma ~ std_normal();
}
"""
NAMES = ("mu", "phi_unit", "sigma")


def sample(y: np.ndarray, chains: int = 4) -> tuple[float, float]:
    """The smallest bulk ESS, and the seconds of warm-up and sampling, one chain after another."""
    draws, seconds = [], 0.0
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        program = stan.build(PROGRAM, {"n": len(y), "y": y})  # a seed would replay a cached fit
        for _ in range(chains):
            start = {"mu": float(np.log(y.var())), "phi_unit": 0.97, "sigma": 0.2}
            fit = program.sample(num_chains=1, num_warmup=500, num_samples=1000, init=[start])
            draws.append([fit[name][0] for name in NAMES])
            seconds += float(re.findall(rb"([\d.]+) seconds \(Total\)", fit.stan_outputs[0])[0])
    return min(float(az.ess(each)) for each in np.swapaxes(draws, 0, 1)), seconds
