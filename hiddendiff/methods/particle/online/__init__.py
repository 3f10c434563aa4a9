"""Auxiliary particle filters that learn the parameters in one pass, on the `particles` engine."""
