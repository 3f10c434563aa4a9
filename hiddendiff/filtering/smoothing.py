"""The forward-backward recursions at one parameter point."""

from functools import cached_property

import numpy as np

from hiddendiff.errors import GridError
from hiddendiff.filtering import logspace
from hiddendiff.filtering.chain_on_grid import ChainOnGrid, has_fast_path
from hiddendiff.model.formulas import Array


class Smoother:
    """Laws of the state on the chain's nodes, with axes (time, node)."""

    def __init__(self, chain: ChainOnGrid) -> None:
        self.chain = chain
        shape = (len(chain.series), len(chain.x))
        self.log_predicted, self.log_filtered = np.empty(shape), np.empty(shape)
        total = 0.0
        for t, step in enumerate(chain.steps()):
            self.log_predicted[t], self.log_filtered[t], increment = step
            total += increment
        # On logarithms nothing underflows, so a jump that the kernel's band cuts off would pass
        # unseen, with the state left far short of the data. The other pass exposes that.
        has_other = has_fast_path(chain.model, chain.series, chain.accuracy)
        if total == -np.inf or (has_other and total < chain.sweep()[0] - 0.02):
            raise GridError("The kernel does not reach every jump in the data.")

    @cached_property
    def _backward(self) -> tuple[Array, Array]:
        """The smoothed laws, and log p(y_t | every other y)."""
        chain, count = self.chain, len(self.log_filtered)
        smoothed, left_out = np.empty_like(self.log_filtered), np.zeros(count)
        log_g = np.vstack(list(chain.log_emissions(chain.stop)))
        # Each is the density of the data after t, given x_t: with y_t known, and with it missing.
        with_y = without_y = later = np.zeros(len(chain.x))
        for t in range(count - 1, -1, -1):
            log_p, log_prior = self.log_filtered[t], self.log_predicted[t]
            if t < count - 1:
                either = np.maximum(log_p, log_prior)
                wanted = either > chain.floor
                with_y = without_y = logspace.look_back(chain.kernel(t, either), later, wanted)
                if chain.model.observation.leverage:
                    without_y = logspace.look_back(chain.even_kernel, later, wanted)
            smoothed[t], total = logspace.update(log_prior, log_g[t] + with_y)
            left_out[t] = total - logspace.update(log_prior, without_y)[1]
            later = log_g[t] + with_y - total
        return np.exp(smoothed, out=smoothed), left_out

    @property
    def smoothed(self) -> Array:
        """P(x_t | all the data)."""
        return self._backward[0]

    @property
    def left_out(self) -> Array:
        """log p(y_t | every other observation), with the state integrated out."""
        return self._backward[1]

    def draw_path(self, rng: np.random.Generator) -> Array:
        """One path from the joint smoothing law, by sampling backwards."""
        chain, last = self.chain, np.exp(self.log_filtered[-1])
        uniforms, nodes = rng.uniform(size=len(self.log_filtered)), [rng.choice(len(last), p=last)]
        for t in range(len(uniforms) - 2, -1, -1):
            log_p = self.log_filtered[t]
            kernel = chain.kernel(t, log_p)
            nodes.append(logspace.draw_parent(log_p, kernel, chain.floor, nodes[-1], uniforms[t]))
        return chain.x[nodes[::-1]]

    def probability_transforms(self) -> Array:
        """P(Y_t ≤ y_t | earlier data), which is uniform and independent if the model is right."""
        chain = self.chain
        below = chain.model.observation.cdf(chain.series.y[:, None], chain.x, chain.noise)
        predicted = np.exp(self.log_predicted)
        return (predicted * below).sum(axis=1) / predicted.sum(axis=1)
