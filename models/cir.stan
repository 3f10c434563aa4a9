// A hidden CIR state, dX = kappa (mu - X) dt + sqrt(sigma2 X) dW, with its exact transition.
#include "shared.stan"
model {
  real mu = theta[2];
  real c = 2 * theta[1] / theta[3];  // the stationary law is Gamma(a, c)
  real a = c * mu;
  real rho = exp(-theta[1] * dt);
  real q = c / -expm1(-theta[1] * dt);

  // sqrt(x) is nearly an AR(1) process with steps of sd s. Its moves are standardised as in
  // ar1.stan and bent away from zero. That is only a change of variables.
  real s = inv_sqrt(2 * q);
  vector[n] seen_root = sqrt(fmax(y, 0));
  vector[n] kept = inv(1 + square(s) * (4 * pull .* fmax(y, 0) + sqrt(pull)));
  vector[n] spread = s * sqrt(kept);
  spread[1] = inv_sqrt(2 * c + 4 * pull[1] * fmax(y[1], 0));
  vector[n] w = (1 - kept) .* (seen_root - sqrt(mu)) + spread .* e;
  for (t in 2:n) w[t] += kept[t] * rho * w[t - 1];
  w = (w + sqrt(mu)) / s;
  vector[n] root = s * log1p_exp(w);
  vector[n] x = square(root);
  vector[n] log_x = 2 * log(root);
  target += sum(log(spread)) + 0.5 * sum(log_x) + sum(log_inv_logit(w));  // the Jacobian

  // Given x, 2 q x' is non-central chi-squared.
  target += gamma_lpdf(x[1] | a, c);
  target += (n - 1) * a * log(q) + (a - 1) * sum(log_x[2:n]) - q * (rho * sum(x[1:n - 1]) + sum(x[2:n]));
  target += sum(log_reduced_bessel(a - 1, 4 * square(q) * rho * x[1:n - 1] .* x[2:n]));

  if (returns) target += returns_lpdf(y[at] - theta[6] * dt | theta[4] + (log_link ? log_x[at] : x[at]), theta[7]);
  else target += noise_lpdf(y[at] - x[at] | noise, theta[5]);
  for (j in 1:n_free) target += prior_lpdf(free[j] | prior[j], prior_args[j], on_square[j]);
}
