import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import hiddendiff as hd

from helpers import fitted, simulated

HOSTILE = "<script>alert(1)</script> $a_{$"


@pytest.fixture(scope="module")
def comparison():
    options = {"contrast": {"cutoff": 500}}
    y = simulated("cir", 200).rename(HOSTILE)
    return hd.compare("cir", y, ["contrast", "mle", "qml"], options=options, seed=1, cores=1)


def test_a_density_is_marked_at_the_estimate_and_not_at_its_peak():
    result = fitted("cir-paper", 1000, "mle")  # a flat likelihood, on which the two are far apart
    panels, estimates = hd.plot_posteriors(result).axes, hd.summary(result)["estimate"]
    for axes, estimate in zip(panels, estimates, strict=True):
        x, marked = axes.lines[0].get_xdata(), axes.lines[0].get_markevery()
        assert x[marked] == pytest.approx([estimate], abs=x[1] - x[0])
    pyplot.close("all")


def test_one_failure_is_a_row_and_the_others_are_measured_against_exact(comparison):
    table = comparison.table.set_index("method")
    assert "cut-off" in table.loc["contrast", "error"]
    assert list(comparison.results) == ["mle", "qml"]
    exact, mle = (hd.summary(fitted("cir", 200, method)) for method in ("exact", "mle"))
    expected = (mle["estimate"] - exact["estimate"]) / exact["sd"]
    np.testing.assert_allclose(table.loc["mle", "distance"], expected)


@pytest.mark.wide
def test_the_report_is_self_contained_and_keeps_users_text_as_text(comparison, tmp_path):
    comparison.save(tmp_path)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in html
    assert "&lt;script&gt;alert(1)" in html
    links = re.findall(r'(?:src|srcset|href)="([^"]*)', re.sub(r'<a href="#[\w-]+">', "", html))
    assert all(link.startswith("data:") for link in links)
    assert html.index("Findings") < html.index("contrast failed") < html.index("<table")
    assert "seed=1" in html
    assert hd.load(tmp_path / "mle.nc").attrs["method"] == "mle"
    assert {"posteriors.png", "estimates.tex", "states.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_exported_tables_run_no_formula_and_no_macro(tmp_path):
    table = pd.DataFrame({"=name": ["@SUM(A1)", r"\input{x} 5%_&"], "value": [-1.5, 2.0]})
    assert (
        hd.export_table(table, tmp_path / "t.csv")
        .read_text()
        .startswith("'=name,value\n'@SUM(A1),-1.5")
    )
    assert (
        r"\textbackslash{}input\{x\} 5\%\_\&"
        in hd.export_table(table, tmp_path / "t.tex").read_text()
    )


@pytest.mark.wide
def test_figures_draw_what_they_are_given(comparison):
    result = comparison["mle"]
    forest, states = hd.plot_forest(comparison, {"mu": 1.0}), hd.states(result, draws=2)
    marks = [line.get_xdata()[0] for line in forest.axes[1].lines if len(line.get_xdata()) == 1]
    assert marks[0] == hd.summary(result)["estimate"]["mu"]
    path = hd.plot_states(result, states)
    np.testing.assert_array_equal(path.axes[0].lines[-1].get_ydata(), states["median"])
    contrast = fitted("cir", 1000, "contrast")
    others = [
        hd.plot_forecast(result, hd.forecast(result, 5, draws=4, paths=200)),
        hd.plot_contrast_profile(hd.contrast_profile(contrast, 3)),
        hd.plot_cutoff_sensitivity(hd.cutoff_sensitivity(contrast, 3)),
        hd.plot_mixture(),
    ]
    for figure in (forest, path, *others):
        figure.canvas.draw()
        assert all(axes.lines for axes in figure.axes)
    pyplot.close("all")
