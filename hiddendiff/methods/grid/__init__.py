"""Methods on the exact likelihood, which the grid filter computes."""
