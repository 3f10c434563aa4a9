"""What the figures of the paper's experiment mean, in words. Every number comes from the run."""

import numpy as np
import pandas as pd

from hiddendiff import errors
from hiddendiff.experiments.paper.design import LENGTH, MAIN
from hiddendiff.experiments.study import Study
from hiddendiff.experiments.study.replication import BASELINES
from hiddendiff.model.observations import Additive

_MOSTLY_PRIOR = 0.8  # of the prior's sd: the data have then taken only a third of its variance
_OPTIMISERS = ("contrast", "mle")
_FAILED = "failed"  # stands for a warning's name, where a fit gave no answer at all
_NOT_AS_PUBLISHED = [
    "Two things could not be done as printed. The paper's contrast is an integral that diverges "
    "under this noise, so ours has a cut-off. And its Euler steps go negative, so our series take "
    "CIR's exact transition.",
    "The published times are of the authors' own programs and machine, so compare only their "
    "order of size.",
]

# Why a method warns in this experiment. The first entry that names the warning and the method, or
# the warning alone, serves. Any other warning is explained by its own docstring.
_FILTERS = ("apf", "apfs", "ksapf")
_REASONS: list[tuple[type[Warning], tuple[str, ...], str]] = [
    (errors.PriorDominatedWarning, (),
     "The series says so little that the posterior is nearly as wide as the prior."),
    (errors.FlatObjectiveWarning, (),
     "Very different values fit the series about equally well, so the interval is very wide."),
    (errors.BoundaryWarning, (),
     "Nothing in the series stopped the optimiser before the edge of the allowed values."),
    (errors.ApproximationWarning, ("contrast",),
     "The state is persistent and weaker than the noise, so one lag says little of its speed."),
    (errors.ApproximationWarning, ("ekf",),
     "The filter failed. It takes all to be linear and normal, and so cannot learn sigma2. Where "
     "the parameters take the paper's random walk, that spreads them too widely as well."),
    (errors.ApproximationWarning, _FILTERS,
     "The filter failed: it ended away from the posterior, and cannot revisit the early data."),
    (errors.ParticleCollapseWarning, _FILTERS,
     "The filter failed: each resampling loses parameter values, and too few were left."),
]  # fmt: skip


def information(main: Study) -> pd.DataFrame:
    """For each parameter, the prior's sd, the exact posterior's on average, and their `ratio`."""
    model = main.design.model
    exact = main.estimates[main.estimates["method"] == "exact"]
    table = pd.DataFrame({"parameter": model.free})
    table["prior_sd"] = model.prior_space().spread_evenly().std(axis=0)
    table["posterior_sd"] = table["parameter"].map(exact.groupby("parameter")["sd"].mean())
    table["ratio"] = table["posterior_sd"] / table["prior_sd"]
    return table


def warnings(parts: dict[str, Study]) -> pd.DataFrame:
    """A row for each method and warning, over all parts: in how many `fits` `of` all, and why."""
    each_fit = ["cell", "replication", "method"]
    fits = pd.concat([part.estimates.drop_duplicates(each_fit) for part in parts.values()])
    rows = []
    for method, own in fits.groupby("method", sort=False):
        names = own["warnings"].str.split(", ").explode()
        for name, count in names[names != ""].value_counts().items():
            rows.append((name, method, count, len(own), _reason(str(name), str(method))))
        if failures := own["error"][own["error"] != ""].tolist():
            rows.append((_FAILED, method, len(failures), len(own), failures[0]))
    return pd.DataFrame(rows, columns=["warning", "method", "fits", "of", "reason"])


def _reason(name: str, method: str) -> str:
    for kind, methods, reason in _REASONS:
        if kind.__name__ == name and (method in methods or not methods):
            return reason
    docstring = getattr(errors, name).__doc__ if hasattr(errors, name) else None
    return docstring.splitlines()[0] if docstring else "The method gave it."


def warnings_in_words(table: pd.DataFrame) -> list[str]:
    """A paragraph for each warning and reason in the table of `warnings`."""
    paragraphs = []
    for (name, reason), rows in table.groupby(["warning", "reason"], sort=False):
        counts = ", ".join(f"{row.method} in {row.fits} of {row.of}" for row in rows.itertuples())
        paragraphs.append(f"{name} ({counts} fits). {reason}")
    return paragraphs


def in_words(
    parts: dict[str, Study], tables: dict[str, pd.DataFrame], outdated: list[str]
) -> list[str]:
    """The findings: how much the data inform, and so what the errors do and do not show.

    `outdated` names the methods that ran with the options of an older folder.
    """
    main = parts[MAIN]
    mse = tables["mse"].set_index("method")
    is_uninformative = bool((tables["information"]["ratio"] > _MOSTLY_PRIOR).all())
    found = [
        _against_published(mse),
        _how_informative(main, tables["information"], is_uninformative),
        _baselines(mse["mse"], is_uninformative),
        _on_bounds(main, mse["mse"]),
        _ranking(mse, main.design.replications, is_uninformative),
        _coverage(parts["coverage"], is_uninformative),
    ]
    if "published" in mse:
        found += _NOT_AS_PUBLISHED
    if outdated:
        found.append(
            f"This folder was begun with other options for {', '.join(outdated)}, and keeps them. "
            "Fewer draws or particles may cause warnings of their own. For the present options, "
            "name a new folder."
        )
    return [finding for finding in found if finding]


def _against_published(mse: pd.DataFrame) -> str:
    if "published" not in mse:
        return (
            "This is the paper's design on a model that it did not use, so nothing was published."
        )
    rows = mse.dropna(subset="published").itertuples()
    pairs = ", ".join(f"{row.Index} {row.mse:.3g} ({row.published:g})" for row in rows)
    return (
        f"Our summed mean squared errors (MSE), with the published ones in brackets: {pairs}. "
        "The next points say why they differ."
    )


def _how_informative(main: Study, information: pd.DataFrame, is_uninformative: bool) -> str:
    model = main.design.model
    assert isinstance(model.observation, Additive)  # the part "noise" has refused any other
    _, state_variance = model.state.initial_moments(model.state_params(model.values))
    ratios = ", ".join(f"{row.ratio:.0%} for {row.parameter}" for row in information.itertuples())
    verdict = "The data inform the parameters."
    if is_uninformative:
        verdict = "The data hardly inform the parameters, and that decides every figure here."
    return (
        f"{verdict} The state's variance is {float(state_variance):.2g}, and the noise's is "
        f"{model.observation.variance:g}. After {LENGTH:,} observations, the exact posterior's sd "
        f"as a share of the prior's is {ratios}."
    )


def _baselines(mse: pd.Series, is_uninformative: bool) -> str:
    mean, draw = (mse[name] for name in BASELINES)
    text = (
        f"With no data at all, the prior's mean has an MSE of {round(mean, 9):.3g}, and a draw "
        f"from the prior one of {draw:.3g}."
    )
    if is_uninformative and mean < mse["exact"]:
        text += (
            " The prior is centred on the truth, so a method that stays near its mean scores well "
            f"without learning anything. The exact posterior's mean scores {mse['exact']:.3g}."
        )
    return text


def _on_bounds(main: Study, mse: pd.Series) -> str:
    """How often the optimisers end on a bound, if that is what they mostly do."""
    rows = main.estimates[main.estimates["method"].isin(_OPTIMISERS)]
    on_bound = rows.groupby(["method", "replication"])["on_bound"].max().groupby("method").mean()
    if not (on_bound > 0.5).all():
        return ""
    shares = " and ".join(f"{on_bound[name]:.0%} of the fits of {name}" for name in _OPTIMISERS)
    scores = " and ".join(f"{mse[name]:.3g}" for name in _OPTIMISERS)
    return (
        "An optimiser has no prior to hold it in the middle of the allowed values: some estimate "
        f"is on a bound in {shares} (exact maximum likelihood). So they score {scores}. To do much "
        "better, an optimiser would have to start near the truth and stop early, or have narrower "
        "bounds. The paper states neither its start nor its bounds."
    )


def _ranking(mse: pd.DataFrame, series: int, is_uninformative: bool) -> str:
    rows = mse.drop(list(BASELINES)).dropna(subset="mse").sort_values("mse").itertuples()
    order = ", ".join(f"{row.Index} {row.mse:.3g} ± {row.mse_se:.2g}" for row in rows)
    order += f". Each ± is the Monte Carlo error from {series} series"
    if is_uninformative:
        return (
            "So the order of the MSEs shows who stays nearest the prior's mean, and not who "
            f'estimates best: {order}. On the model "cir" the data do inform.'
        )
    return f"The summed mean squared errors, best first: {order}."


def _coverage(coverage: Study, is_uninformative: bool) -> str:
    rows = coverage.summary[coverage.summary["method"] == "contrast"]
    lowest, highest = rows["coverage"].min(), rows["coverage"].max()
    share = f"{lowest:.0%}" if lowest == highest else f"{lowest:.0%} to {highest:.0%}"
    text = (
        f"The contrast's 95% intervals hold the truth in {share} of "
        f"{coverage.design.replications} series, over all lengths and parameters."
    )
    model = coverage.design.model
    ranges = {
        name: box.upper - box.lower for name, box in zip(model.free, model.boxes(), strict=True)
    }
    if is_uninformative and np.isfinite(list(ranges.values())).all():
        filled = (rows["width"] / rows["parameter"].map(ranges)).mean()
        text += f" That says little, since on average they span {filled:.0%} of the allowed values."
    return text
