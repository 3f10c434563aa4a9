"""The paper's experiment: its design, the methods added to it, and what it says of its figures."""

import numpy as np
import pytest

import hiddendiff as hd
from hiddendiff.experiments.paper import design

full_designs = design.designs


def small_designs(*arguments):
    """Two series for each part, and only the quick methods."""
    parts = full_designs(*arguments)
    options = parts[design.MAIN]["options"]
    kept = {name: options[name] for name in ("contrast", "mle", "exact")}
    parts[design.MAIN] |= {"methods": list(kept), "options": kept}
    parts["mcem"]["methods"] = ["qml"]
    parts["coverage"]["n"] = [500]
    return {name: part | {"replications": 2} for name, part in parts.items()}


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.setattr(design, "designs", small_designs)
    return lambda model, **more: hd.paper_experiment(model, tmp_path, cores=1, **more)


def findings(tables):
    return " ".join(tables["findings"]["finding"])


def test_the_quick_form_has_fewer_series_and_fits_each_as_the_full_one_does():
    quick, full = (design.designs(hd.load_model("cir"), quick) for quick in (True, False))
    for name in full:
        assert quick[name].get("options") == full[name].get("options")
        assert quick[name]["replications"] < full[name]["replications"]


def test_a_misspelt_method_is_refused_before_any_work(cli, tmp_path):
    status, _, errors = cli("paper", "--add", "pmmh,pymk", "--out", tmp_path / "paper")
    assert status != 0
    assert "pymk" in errors
    assert not (tmp_path / "paper").exists()


@pytest.mark.wide
def test_on_the_paper_s_model_the_text_and_the_report_say_why_the_figures_differ(run, tmp_path):
    tables = run("cir-paper")
    text = " ".join(str(tables).split())
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    ours = tables["mse"].set_index("method")["mse"]["contrast"]
    phrases = [f"contrast {ours:.3g} (0.124)", "The data hardly inform", "centred on the truth"]
    for phrase in [*phrases, "is on a bound", "PriorDominatedWarning (exact in 2 of 2 fits)"]:
        assert phrase in text
        assert phrase in report
    assert "ConvergenceWarning" not in text
    uniform_sds = np.array([2, 0.02, 0.2]) / np.sqrt(12)
    assert tables["information"]["prior_sd"].tolist() == pytest.approx(uniform_sds, rel=0.01)


@pytest.mark.wide
def test_a_finished_folder_gains_a_method_which_sees_the_same_series(run, tmp_path):
    before = run("cir")
    assert "The data inform the parameters" in findings(before)
    assert "centred on the truth" not in findings(before)

    def contrast_again(model, y, rng):
        estimates = hd.summary(hd.fit(model, y, "contrast", seed=1))["estimate"]
        return hd.Estimate(estimates.to_dict(), np.eye(3) / 1e4)

    after = run("cir", add=[hd.Method("contrast/again", contrast_again)])
    mse = after["mse"].set_index("method")["mse"]
    assert mse["contrast/again"] == pytest.approx(mse["contrast"], rel=1e-4)
    assert after["cpu"]["seconds"][0] == before["cpu"]["seconds"][0]  # read, and not run again


@pytest.mark.wide
def test_a_folder_with_other_options_resumes_and_its_warnings_are_shown(run, monkeypatch):
    def with_few_draws(*arguments):
        parts = small_designs(*arguments)
        parts[design.MAIN]["options"]["exact"] = {"draws": 50}
        return parts

    with monkeypatch.context() as earlier:
        earlier.setattr(design, "designs", with_few_draws)
        run("cir")
    tables = run("cir")
    assert "begun with other options for exact" in findings(tables)
    assert "ConvergenceWarning (exact in 2 of 2 fits)" in " ".join(str(tables).split())
