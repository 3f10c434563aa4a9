"""Numerical tools that know no model: optimisers, importance sampling, surrogates and covariances."""
