// A hidden AR(1) state: x' = mu + phi (x - mu) + sigma N(0, 1).
#include "shared.stan"
model {
  real mu = theta[1];
  real phi = theta[2];
  real sigma = theta[3];
  real first_sd = sigma / sqrt(1 - square(phi));
  vector[n] d;  // x - mu

  if (max(pull) == 0) {  // noisy data: non-centred
    d = sigma * e;
    d[1] = first_sd * e[1];
    for (t in 2:n) {
      if (leverage && seen[t - 1]) {  // part of the shock is yesterday's return's
        real xi = (y[t - 1] - theta[6]) * exp(-0.5 * (theta[4] + mu + d[t - 1]));
        d[t] = sqrt(1 - square(theta[8])) * d[t] + sigma * theta[8] * normal_score(xi, theta[7]);
      }
      d[t] += phi * d[t - 1];
    }
    e ~ std_normal();
  } else {  // precise data: each move is standardised given its own observation
    vector[n] kept = inv(1 + square(sigma) * pull);
    d = (1 - kept) .* (y - mu) + sigma * sqrt(kept) .* e;
    for (t in 2:n) d[t] += kept[t] * phi * d[t - 1];
    target += n * log(sigma) + 0.5 * sum(log(kept));  // the Jacobian
    target += normal_lpdf(d[1] | 0, first_sd) + normal_lpdf(d[2:n] | phi * d[1:n - 1], sigma);
  }
  if (returns) target += returns_lpdf(y[at] - theta[6] | d[at] + (theta[4] + mu), theta[7]);
  else target += noise_lpdf(y[at] - d[at] - mu | noise, theta[5]);
  for (j in 1:n_free) target += prior_lpdf(free[j] | prior[j], prior_args[j], on_square[j]);
}
