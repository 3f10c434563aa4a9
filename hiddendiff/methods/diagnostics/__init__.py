"""The checks that every posterior sample, and every point estimate, goes through."""
