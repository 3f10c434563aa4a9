// A path from standard normals, and the log Jacobian of that map. The path has the posterior law of
// a linear, normal model, in which w[t + 1] ~ normal(intercept[t] + slope[t] w[t], sqrt(variance[t]))
// and the data at time t have the log likelihood pull[t] w[t] - precision[t] w[t]^2 / 2.
tuple(vector, real) imitated_path(vector normals, real first_mean, real first_variance,
                                  vector intercept, vector slope, vector variance,
                                  vector pull, vector precision) {
  int n = rows(normals);
  vector[n] gain;            // of w[t] on w[t - 1], given all the data
  vector[n] left_variance;   // of w[t], given w[t - 1] and all the data
  vector[n] w;
  real later_pull = pull[n];  // of the data from time t on
  real later_precision = precision[n];
  for (back in 1:n - 1) {
    int t = n - back;
    real shrink = inv(fma(variance[t], later_precision, 1));
    gain[t + 1] = shrink * slope[t];
    left_variance[t + 1] = shrink * variance[t];
    w[t + 1] = shrink * fma(variance[t], later_pull, intercept[t]);
    later_pull = fma(gain[t + 1], later_pull - later_precision * intercept[t], pull[t]);
    later_precision = fma(gain[t + 1] * slope[t], later_precision, precision[t]);
  }
  left_variance[1] = inv(1 / first_variance + later_precision);
  w[1] = left_variance[1] * (first_mean / first_variance + later_pull);
  w = fma(sqrt(left_variance), normals, w);
  for (t in 2:n) w[t] = fma(gain[t], w[t - 1], w[t]);
  return (w, 0.5 * sum(log(left_variance)));
}
