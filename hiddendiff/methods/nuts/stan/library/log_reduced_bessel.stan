// The polynomial with these coefficients, the constant first, by Horner's rule.
real polynomial(array[] real coefficients, real z) {
  int count = size(coefficients);
  real value = coefficients[count];
  for (k in 1:count - 1) value = fma(value, z, coefficients[count - k]);
  return value;
}

// log[I_v(w) / (w / 2)^v] for each w^2, where I is the modified Bessel function and v > -1.
// The error is below 1e-6. It sums the power series near zero, and Debye's expansion elsewhere
// (NIST's DLMF, 10.25.2 and 10.41.3), which is far quicker than log_modified_bessel_first_kind.
vector log_reduced_bessel(real v, vector w_squared) {
  real v2 = square(v);
  real log_gamma = lgamma(v + 1);
  // The coefficients of the series in w^2, and of the expansion in 1 / r, where r^2 = v^2 + w^2.
  array[24] real series;
  array[13] real debye = {
    1.0, 1.0 / 8, 9.0 / 128, 75.0 / 1024 - 5.0 / 24 * v2, 3675.0 / 32768 - 77.0 / 192 * v2,
    -4563.0 / 5120 * v2, (385.0 / 1152 * v2 - 96833.0 / 40960) * v2, 17017.0 / 9216 * v2 ^ 2,
    144001.0 / 16384 * v2 ^ 2, -85085.0 / 82944 * v2 ^ 3, -7436429.0 / 663552 * v2 ^ 3,
    0.0, 37182145.0 / 7962624 * v2 ^ 4
  };
  vector[rows(w_squared)] value;
  series[1] = 1;
  for (k in 1:23) series[k + 1] = series[k] / (4 * k * (k + v));
  for (t in 1:rows(w_squared)) {
    real r = sqrt(v2 + w_squared[t]);
    if (r < 14) {
      value[t] = log(polynomial(series, w_squared[t])) - log_gamma;
    } else {
      real head = r - v * log(0.5 * (v + r)) - 0.5 * log(2 * pi() * r);
      value[t] = head + log(polynomial(debye, inv(r)));
    }
  }
  return value;
}
