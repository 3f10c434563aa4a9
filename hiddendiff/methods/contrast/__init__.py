"""Deconvolution estimators: the paper's contrast, and its efficiently weighted extension."""
