"""Section 4 of El Kolei and Pelgrin: the designs, and the figures that they published."""

from typing import Any

from hiddendiff.errors import ModelError
from hiddendiff.model.spec import Model

PUBLISHED_SECONDS = {
    "apf": 105.1695,
    "ksapf": 93.8846,
    "apfs": 192.2166,
    "ekf": 0.2,
    "contrast": 20.4074,
    "mcem": 217430.0,
}
PUBLISHED_MSE = {"apf": 0.189, "ksapf": 0.166, "apfs": 0.205, "ekf": 0.43, "contrast": 0.124}
# By n and by the ratio r of the noise's variance to sigma2.
PUBLISHED_NOISE_MSE = {(500, 0.1): 0.14, (500, 1.0): 0.16, (1000, 0.1): 0.11, (1000, 1.0): 0.18}
PAPER_MODEL = "cir-paper"
_PAPER_Q = [1e-3, 1e-5, 1e-4]


def designs(model: Model, quick: bool) -> dict[str, dict[str, Any]]:
    """The arguments of `hd.study` for each part of the experiment."""
    if "sigma2" not in model.values:
        raise ModelError(
            f'The experiment varies an additive noise against sigma2, which model "{model.name}" '
            'does not allow. Take "cir-paper", "cir", or a model like them.'
        )
    replications = 8 if quick else 100
    one_run = {"particles": 500 if quick else 5000, "chains": 1}
    # The paper's Q is in the units of its own parameters; another model takes the default walk.
    walk = {"q": _PAPER_Q} if model.name == PAPER_MODEL else {}
    options = {"apf": one_run | walk, "apfs": one_run, "ksapf": one_run | {"h": 0.1}, "ekf": walk}
    contrast = {"methods": ["contrast"], "replications": replications}
    return {
        "estimates": {
            "n": 1000,
            "replications": replications,
            "methods": [*options, "contrast", "mle", "exact"],
            "options": options | {"mle": {"intervals": "wald"}, "exact": {"draws": 100}},
        },
        # As in the paper, MCEM is only timed.
        "mcem": {"n": 1000, "replications": 1 if quick else 2, "methods": ["mcem"]}
        | ({"options": {"mcem": {"iterations": 2, "max_particles": 100}}} if quick else {}),
        "coverage": contrast | {"n": [500, 1500, 3000] if quick else list(range(500, 3001, 500))},
        "noise": contrast
        | {"n": [500, 1000], "noise": [r * model.values["sigma2"] for r in (0.1, 1.0)]},
    }
