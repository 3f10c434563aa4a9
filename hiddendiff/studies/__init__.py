"""Simulation studies: many series, every method on each, stored as they finish."""
