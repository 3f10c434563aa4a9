"""The estimators: one module or subpackage each, listed in `registry`."""
