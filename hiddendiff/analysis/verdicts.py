"""The words for the strength of a test's evidence, which every report uses."""

from math import isnan

REJECTS = "rejects"
WEAK_EVIDENCE = "weak evidence"
PASSES = "passes"
UNTESTED = "not tested"
REJECTION_LEVEL = 0.01
WEAK_LEVEL = 0.05


def verdict(p_value: float) -> str:
    """What a p-value says of the hypothesis that was tested.

    >>> [verdict(p) for p in (0.004, 0.03, 0.2)]
    ['rejects', 'weak evidence', 'passes']
    """
    if isnan(p_value):
        return UNTESTED
    if p_value < REJECTION_LEVEL:
        return REJECTS
    return WEAK_EVIDENCE if p_value < WEAK_LEVEL else PASSES
