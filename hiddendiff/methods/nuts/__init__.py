"""NUTS on the parameters and the whole path, in PyMC and in Stan."""
