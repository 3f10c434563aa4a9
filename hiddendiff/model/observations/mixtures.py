"""Normal mixtures that approximate the law of log χ²₁: rows of weights, means and variances.

The course's lesson on PyMC imports the table from here, so this module must keep its name.
"""

import numpy as np

# fmt: off
MIXTURES = {
    # Omori, Chib, Shephard and Nakajima (2007)
    "omori": np.array([
        [0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115],
        [1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65],
        [0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342],
    ]),
    # Kim, Shephard and Chib (1998), with the mean of log χ²₁ already added
    "ksc": np.array([
        [0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750],
        [-11.40039, -5.24321, -9.83726, 1.50746, -0.65098, 0.52478, -2.35859],
        [5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261],
    ]),
}
# fmt: on
