// The blocks that every state's program starts with. Priors and constants arrive as data,
// so one compilation serves every spec.
functions {
  real prior_lpdf(real value, int kind, vector a, int on_square) {
    real x = on_square ? square(value) : value;
    real jacobian_term = on_square ? log(value) : 0;
    if (kind == 1) return jacobian_term + normal_lpdf(x | a[1], a[2]);
    if (kind == 2) return jacobian_term + lognormal_lpdf(x | a[1], a[2]);
    if (kind == 3) return jacobian_term + normal_lpdf(x | 0, a[1]);
    if (kind == 4) return jacobian_term + gamma_lpdf(x | a[1], a[2]);
    if (kind == 5) return jacobian_term + inv_gamma_lpdf(x | a[1], a[2]);
    if (kind == 6) return jacobian_term + beta_lpdf((x - a[3]) / (a[4] - a[3]) | a[1], a[2]);
    return jacobian_term;  // uniform
  }

  // Centred noise of the given variance: 1 is log-chi-squared, 2 Gaussian, 3 Laplace.
  real noise_lpdf(vector e, int kind, real noise_variance) {
    if (kind == 2) return normal_lpdf(e | 0, sqrt(noise_variance));
    if (kind == 3) return double_exponential_lpdf(e | 0, sqrt(noise_variance / 2));
    real b = sqrt(2 * noise_variance) / pi();
    vector[rows(e)] log_chi2 = e / b + (digamma(0.5) + log(2));
    return 0.5 * (sum(log_chi2) - sum(exp(log_chi2))) - rows(e) * log(b);
  }

  // Returns less their mean, of log variance h: normal, or Student's t of variance 1 if nu > 0.
  real returns_lpdf(vector r, vector h, real nu) {
    vector[rows(r)] squares = square(r) .* exp(-h);
    if (nu == 0) return -0.5 * (sum(h) + sum(squares));
    return -rows(r) * (lbeta(nu / 2, 0.5) + 0.5 * log(nu - 2))
           - 0.5 * (sum(h) + (nu + 1) * sum(log1p(squares / (nu - 2))));
  }

  // The normal variable at the same quantile as a standardised return, by Hill's expansion.
  real normal_score(real xi, real nu) {
    if (nu == 0 || xi == 0) return xi;
    real a = nu - 0.5;
    real b = 48 * square(a);
    real squared = a * log1p(square(xi) / (nu - 2));
    real w = fmin(squared, 10 * a);
    real rest = (((0.4 * w + 3.3) * w + 24) * w + 85.5) / (0.8 * square(w) + 100 + b);
    return (xi > 0 ? 1 : -1) * sqrt(squared) * (1 + (w + 3 - rest) / b);
  }

  // log[I_v(w) / (w/2)^v] up to a constant, by Debye's expansion, which needs a large order.
  vector debye(real v, vector w2) {
    vector[rows(w2)] r = sqrt(square(v) + w2);
    vector[rows(w2)] p2 = square(v / r);
    vector[rows(w2)] u1 = (3 - 5 * p2) / 24;
    vector[rows(w2)] u2 = (81 + p2 .* (385 * p2 - 462)) / 1152;
    vector[rows(w2)] u3 = (30375 + p2 .* (p2 .* (765765 - 425425 * p2) - 369603)) / 414720;
    return r - v * log(0.5 * (v + r)) - 0.5 * log(r) + log1p((u1 + (u2 + u3 ./ r) ./ r) ./ r);
  }

  // The same for any v > -1, to 1e-4: five orders up, and back down by recurrence.
  vector log_reduced_bessel(real v, vector w2) {
    vector[rows(w2)] log_top = debye(v + 5, w2);
    vector[rows(w2)] ratio = exp(debye(v + 6, w2) - log_top);
    vector[rows(w2)] product = rep_vector(1, rows(w2));
    for (down in 0:4) {
      ratio = inv(v + 5 - down + 0.25 * w2 .* ratio);
      product = product .* ratio;
    }
    return log_top - log(product);
  }
}
data {
  int n;
  real dt;
  array[n] int seen;  // 0 where the observation is missing
  vector[n] y;
  int returns;        // if so, their log variance is level + (log x if log_link, else x)
  int leverage;
  vector[n] pull;     // how hard each y steers the parameterisation; it leaves the posterior alone
  int noise;
  int log_link;
  vector[8] known;    // theta: the state's three parameters, level, noise variance, drift, nu, rho
  int n_free;
  array[n_free] int slot;  // where each estimated parameter goes in theta
  array[n_free, 2] int bounded;
  matrix[n_free, 2] bounds;
  array[n_free] int prior;
  array[n_free] vector[4] prior_args;
  array[n_free] int on_square;
}
transformed data {
  vector[n_free] lowest;
  vector[n_free] highest;
  array[sum(seen)] int at;  // the times that have an observation
  for (j in 1:n_free) {
    lowest[j] = bounded[j, 1] ? bounds[j, 1] : negative_infinity();
    highest[j] = bounded[j, 2] ? bounds[j, 2] : positive_infinity();
  }
  {
    int count = 0;
    for (t in 1:n) {
      if (seen[t]) {
        count += 1;
        at[count] = t;
      }
    }
  }
}
parameters {
  vector<lower=lowest, upper=highest>[n_free] free;
  vector[n] e;  // standardised moves of the state
}
transformed parameters {
  vector[8] theta = known;
  theta[slot] = free;
}
