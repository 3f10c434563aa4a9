"""The exact filter and smoother on a dense grid, in plain NumPy. Read this first.

A model is three laws: the initial p(x₀), the transition p(x_{t+1} | x_t, y_t), and the observation
p(y_t | x_t). On nodes x_j with quadrature weights w_j, a law of the state is a vector of masses,
and every integral over the state is a sum. `quadrature` computes the same sums quickly, and is
tested against these.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hiddendiff.model import Array


class Laws(NamedTuple):
    """A model on a grid."""

    initial: Array  # p(x_j) w_j
    transition: Callable[[int], Array]  # K_t[i, j] = p(x_j | x_i, y_t) w_j, from time t to t + 1
    observation: Callable[[int], Array]  # g_t[j] = p(y_t | x_j), or 1 if y_t is missing


def predict(filtered: Array, kernel: Array) -> Array:
    """p(x_{t+1} | y_{0:t}) = ∫ p(x_{t+1} | x_t, y_t) p(x_t | y_{0:t}) dx_t."""
    return filtered @ kernel


def update(predicted: Array, density: Array) -> tuple[Array, float]:
    """Bayes' rule: p(x_t | y_{0:t}), and its normalising constant p(y_t | y_{0:t−1})."""
    joint = predicted * density
    return joint / joint.sum(), joint.sum()


def smooth(filtered: Array, kernel: Array, smoothed_next: Array) -> Array:
    """p(x_t | all y) = ∫ p(x_t | x_{t+1}, y_{0:t}) p(x_{t+1} | all y) dx_{t+1}."""
    predicted = predict(filtered, kernel)
    ratio = np.divide(smoothed_next, predicted, out=np.zeros_like(predicted), where=predicted > 0)
    return filtered * (kernel @ ratio)


def forward(laws: Laws, length: int) -> tuple[Array, float]:
    """The filter at each time, and the log-likelihood: the sum of the constants' logarithms."""
    filtered, log_likelihood, predicted = [], 0.0, laws.initial
    for t in range(length):
        law, constant = update(predicted, laws.observation(t))
        filtered.append(law)
        log_likelihood += np.log(constant)
        if t + 1 < length:
            predicted = predict(law, laws.transition(t))
    return np.array(filtered), log_likelihood


def backward(laws: Laws, filtered: Array) -> Array:
    """The smoothed law at each time. At the last it is the filter, which has seen all the data."""
    smoothed = filtered.copy()
    for t in reversed(range(len(filtered) - 1)):
        smoothed[t] = smooth(filtered[t], laws.transition(t), smoothed[t + 1])
    return smoothed
