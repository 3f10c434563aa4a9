"""The priors' own formulas, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

import hiddendiff as hd

PAIRS = [
    (hd.Normal(1, 2), stats.norm(1, 2)),
    (hd.LogNormal(-1, 0.5), stats.lognorm(0.5, scale=np.exp(-1))),
    (hd.HalfNormal(3), stats.halfnorm(scale=3)),
    (hd.Gamma(0.7, 4), stats.gamma(0.7, scale=0.25)),
    (hd.InverseGamma(2.5, 0.3), stats.invgamma(2.5, scale=0.3)),
    (hd.Beta(20, 1.5, -1, 2), stats.beta(20, 1.5, -1, 3)),
    (hd.Uniform(-1, 3), stats.uniform(-1, 4)),
]


@pytest.mark.parametrize(("prior", "law"), PAIRS, ids=[prior.distribution for prior, _ in PAIRS])
def test_the_log_density_is_scipy_s_inside_the_support_and_beyond_it(prior, law):
    inside = law.ppf([[1e-6, 0.1], [0.6, 1 - 1e-6]])
    for x in (inside, inside[0, 1], np.array([-5, -1, 0, 0.5, 5, np.nan]), -5.0):
        assert np.shape(prior.log_density(x)) == np.shape(x)
        np.testing.assert_allclose(prior.log_density(x), law.logpdf(x), 1e-10)
