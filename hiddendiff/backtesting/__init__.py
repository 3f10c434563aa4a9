"""Forecasts of days that the model has not seen, and the tests of them."""
