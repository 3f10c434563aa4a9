"""The compiled backward smoother, which draws paths from a particle filter's history."""

from functools import cache
from typing import Any

import numpy as np

from hiddendiff.model import Array, Formula, Step, StepInputs, compiled, inputs_at
from hiddendiff.numerics.weights import fill_systematic


@cache
def backward_sampler(step: Step) -> Formula:
    """The compiled smoother."""
    log_next = step.log_next

    def sample_paths(history: Array, inputs: StepInputs, rng: Any) -> Array:
        """One path for each particle, with axes (time, path).

        Each step back starts at the particle's own parent and takes one Metropolis move towards
        the backward law, so paths do not coalesce, at a cost that is linear in their number.
        """
        length, count = history.shape
        paths = np.empty((length, count))
        chosen = np.arange(count)  # each path's particle, at the time that it has reached
        offered = np.arange(count)
        fill_systematic(history[-1]["weight"], rng.random(), chosen)
        for i in range(count):
            paths[-1, i] = history[-1, chosen[i]].x
        for t in range(length - 2, -1, -1):
            now = inputs_at(inputs, t)
            fill_systematic(history[t]["weight"], rng.random(), offered)
            for i in range(count):
                own = history[t + 1, chosen[i]].parent
                other = offered[int(rng.random() * count)]
                log_ratio = history[t, own].log_twist - history[t, other].log_twist
                for j, sign in ((other, 1), (own, -1)):
                    log_ratio += sign * log_next(paths[t + 1, i], history[t, j].x, now)
                chosen[i] = other if rng.random() < np.exp(log_ratio) else own
                paths[t, i] = history[t, chosen[i]].x
        return paths

    return compiled(sample_paths)


@cache
def path_density(step: Step) -> Formula:
    """The compiled log density of paths."""
    log_next, log_emission = step.log_next, step.log_emission

    def log_joint(paths: Array, inputs: StepInputs, with_y: bool) -> float:
        """The paths' mean log density given their first state, with that of y if asked."""
        length, count = paths.shape
        total = 0.0
        for t in range(length):
            now = inputs_at(inputs, t)
            for i in range(count):
                if with_y:
                    total += log_emission(paths[t, i], now)
                if t + 1 < length:
                    total += log_next(paths[t + 1, i], paths[t, i], now)
        return total / count

    return compiled(log_joint)
