// The square of a path that is first bent away from zero, within about `edge` of it.
// Its log Jacobian is added to that of the path.
tuple(vector, real) positive_path(tuple(vector, real) path, real edge) {
  vector[rows(path.1)] scaled = path.1 / edge;
  vector[rows(path.1)] bent = log1p_exp(scaled);
  vector[rows(path.1)] root = edge * bent;
  return (square(root), path.2 + sum(log(2 * root)) + sum(scaled) - sum(bent));
}
