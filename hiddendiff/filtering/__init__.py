"""Recursions over time that the methods share: quadrature, particle and Kalman filters."""
