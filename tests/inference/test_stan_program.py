"""The Stan program that is written from a model: its density, its refusals, and its run in CmdStan.

Stan's side is the compiled program. The package's side is its formulas, run on numbers.
"""

import json
import math
import os
import re
import subprocess
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hiddendiff as hd
from hiddendiff.filtering.constants import constants_by_time, initial_constants
from hiddendiff.filtering.dataset import observe
from hiddendiff.model import Constants, StepInputs

from helpers import (
    NEEDS_STAN,
    assert_matches_exact,
    gaussian_model,
    observations,
    simulated,
    student_leverage,
)

N, POINTS, STEP = 40, 20, 1e-5
PATH = r"^x\."  # its columns
SEASONS = 0.5 + (np.arange(N) % 7 > 3)
COLUMNS = pd.DataFrame({"rain": np.sin(np.arange(N)), "día 1": np.arange(N) % 5 == 0}, dtype=float)


@dataclass(frozen=True)
class Seasonal(hd.AR1):
    def constants(self, values, gap=1.0):
        params = super().constants(values, gap)
        params.step_variance = params.step_variance * SEASONS**2
        return params


def two_piece(y, x, p):
    """A normal density with one sd to the left of x, and another to its right."""
    sd = p.left if y < x else 0.5
    return math.log(math.sqrt(2 / math.pi) / (p.left + 0.5)) - 0.5 * ((y - x) / sd) ** 2


def with_gaps(y):
    y = y.copy()
    y.iloc[[3, 17, 18, N - 1]] = np.nan
    return y


def built_in(name):
    return hd.load_model(name), simulated(name, N), {}


def returns_with_everything():
    model = student_leverage().with_covariates(mean="rain", level="día 1").fix(sigma=0.3)
    return model, with_gaps(simulated("sv-leverage", N)), {"covariates": COLUMNS}


def uneven_times():
    model = hd.load_model("cir").with_initial(hd.Gamma(2, 2)).fix(mu=1.2)
    times = np.cumsum(np.random.default_rng(1).uniform(0.2, 3, N))
    return model, with_gaps(simulated("cir", N)), {"times": times}


def flat_counts():
    return hd.load_model("poisson-ar1").with_initial("flat"), simulated("poisson-ar1", N) + 1, {}


def exposed_counts():
    law = hd.Counts("negative-binomial", exposure="people")
    model = hd.load_model("poisson-ar1").with_observation(law).with_covariates(level="rain")
    columns = COLUMNS[["rain"]].assign(people=np.arange(1, N + 1) % 4)
    return model, simulated("poisson-ar1", N) * columns["people"], {"covariates": columns}


def missing_measures():
    y = with_gaps(simulated("realized-sv", N))
    y.iloc[[0, 9], 1] = np.nan
    return hd.load_model("realized-sv"), y, {}


def own_functions():
    """The names `n` and `target` are taken in Stan, and the density branches."""
    state = hd.Diffusion(
        lambda x, p: -p.target * np.tanh(x), lambda x, p: p.n, {"target": (0, 1), "n": "positive"}
    )
    parameters = {
        "target": hd.Parameter(0.5, hd.Beta(2, 2)),
        "n": hd.Parameter(0.6, hd.Gamma(2, 3, on="square")),
        "left": hd.Parameter(0.3, hd.LogNormal(-1, 0.5)),
    }
    model = hd.Model(state, hd.Measurement(two_piece, {"left": "positive"}), parameters)
    return model, observations(model.simulate(N, 1)), {}


def seasonal():
    model = hd.Model(Seasonal(), hd.Additive("laplace", 0.3), gaussian_model().parameters)
    return model, observations(model.simulate(N, 1)), {}


FEATURES = [returns_with_everything, uneven_times, flat_counts, exposed_counts, missing_measures]
CASES = {name: lambda name=name: built_in(name) for name in hd.list_models()}
CASES |= {case.__name__: case for case in [*FEATURES, seasonal, own_functions]}


def joint_log_density(model, series, values, x):
    """log p(parameters, x, y), up to a constant, one time after another."""
    space = model.prior_space()
    total = sum(p.log_density(values[n]) for n, p in zip(space.names, space.priors, strict=True))
    total += model.state.initial_log_density(x[0], initial_constants(model, series, values))
    by_time = constants_by_time(model, series, values)
    for t in range(len(x)):
        params = [
            Constants(**{name: np.broadcast_to(v, len(x))[t] for name, v in vars(each).items()})
            for each in by_time
        ]
        measure = np.nan if series.measure is None else series.measure[t]
        at = StepInputs(series.y[t], measure, *params)
        total += model.step.log_emission(x[t], at)
        if t + 1 < len(x):
            total += model.step.log_next(x[t + 1], x[t], at)
    return float(total)


@cache
def program_of(case):
    model, y, keywords = CASES[case]()
    return hd.stan_program(model, y, **keywords)


@pytest.fixture(scope="module")
def evaluated(request, tmp_path_factory):
    """A function that gives a case's variables and log density at unconstrained points.

    PyStan would compile for minutes on each. So its copy of Stan compiles all the chosen cases at once.
    """
    folder, stan = tmp_path_factory.mktemp("stan"), Path(find_spec("httpstan").origin).parent
    run = partial(subprocess.run, cwd=folder, check=True, text=True, stdout=subprocess.PIPE)
    tests = [test for test in request.session.items if "evaluated" in test.fixturenames]
    names = {test.callspec.params["case"]: f"program_{j}" for j, test in enumerate(tests)}
    translations = []
    for case, name in names.items():
        program_of(case).save(folder / name)
        run([stan / "stanc", f"--name={name}", f"{name}/model.stan"])
        translation = (folder / name / "model.hpp").read_text()
        translation = translation.replace("const final", "const")  # no method is virtual here
        translations.append(re.sub("using stan_model = .*", f"REGISTER({name})", translation))
    (folder / "programs.hpp").write_text("\n".join(translations))
    compiling = ["-O0", "-std=c++17", "-w", "-D_REENTRANT", f"-I{stan}/include", "-I."]
    linking = [f"-L{stan}/lib", f"-Wl,-rpath,{stan}/lib", "-ltbb", "-o", "driver"]
    run(["c++", *compiling, Path(__file__).with_name("stan_driver.cpp"), *linking])

    def evaluate(case, points, *flags):
        lines = pd.DataFrame(points).to_csv(sep=" ", header=False, index=False)
        table = run(
            ["./driver", names[case], f"{names[case]}/data.json", *flags], input=lines
        ).stdout
        return pd.read_csv(StringIO(table))

    return evaluate


@NEEDS_STAN
@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_program_has_the_package_s_joint_density(case, evaluated):
    """The points lie around the program's first one. Differences give the Jacobian of its path."""
    model, y, keywords = CASES[case]()
    series, space = observe(model, y, **keywords), model.prior_space().plain()
    n, d = len(series), len(space.names)
    rng = np.random.default_rng(1)
    centre = space.unconstrain(np.array(list(program_of(case).init.values())[:d]))
    points = np.c_[rng.normal(centre, 0.3, (POINTS, d)), rng.normal(size=(POINTS, n))]
    table = evaluated(case, points, "--density")
    steps = STEP * np.eye(d + n)[d:]
    nearby = (points[:, None] + np.r_[steps, -steps]).reshape(-1, d + n)
    paths = evaluated(case, nearby).filter(regex=PATH).to_numpy().reshape(POINTS, 2, n, n)
    log_jacobians = np.linalg.slogdet((paths[:, 0] - paths[:, 1]) / (2 * STEP))[1]

    ours = []
    for _, row in table.iterrows():
        values = model.fixed | dict(zip(space.names, row.iloc[:d], strict=True))
        ours.append(joint_log_density(model, series, values, row.filter(regex=PATH).to_numpy()))
    errors = table["lp__"].to_numpy() - log_jacobians - ours
    print(f"{case}: the two log densities differ by a constant, to {np.ptp(errors):.0e}")
    # Each of 40 Bessel functions is good to 1e-6, either way. A numerical stationary law is found on
    # other nodes than the package's, and where kappa dt nears 1 each is 4e-4 from that of finer ones.
    assert np.ptp(errors) < (1e-4 if model.state.closed_form else 2e-3)


def declared(program, block):
    """The variables that one of a program's blocks declares."""
    body = re.search(rf"^{block} {{\n(.*?)^}}", program.code, re.M | re.S)[1]
    return re.findall(r"(\w+);", re.sub("//.*", "", body))


@pytest.mark.quick_for("sv", "uneven_times")
@pytest.mark.parametrize("case", CASES)
def test_the_saved_files_hold_just_what_the_program_declares(case, tmp_path):
    program = program_of(case)
    folder = program.save(tmp_path / "new")
    assert (folder / "model.stan").read_text(encoding="ascii") == program.code
    for file, block in (("data.json", "data"), ("init.json", "parameters")):
        values = json.loads((folder / file).read_text())
        assert sorted(values) == sorted(declared(program, block))
        assert all(np.isfinite(value).all() for value in values.values())


def test_other_data_and_other_fixed_values_need_no_other_program():
    model, y = hd.load_model("sv"), simulated("sv", N)
    one = hd.stan_program(model.fix(phi=0.9), y)
    other = hd.stan_program(model.fix(phi=0.5), y[:30])
    assert one.code == other.code
    assert (one.data["phi"], other.data["phi"], other.data["n"]) == (0.9, 0.5, 30)


def test_simulation_values_leave_no_trace():
    model, y = hd.load_model("sv"), simulated("sv", N)
    assert hd.stan_program(model, y) == hd.stan_program(model.with_values(phi=0.1, mu=3.0), y)


def test_what_cannot_be_written_is_refused_with_the_cause():
    @dataclass(frozen=True)
    class Wavy(hd.AR1):
        mean = staticmethod(lambda x, params: params.persistence * special.j0(x))

    y, parameters = simulated("sv", N), gaussian_model().parameters
    with pytest.raises(hd.UnsupportedError, match=r'its state cannot be written in Stan.*"j0"'):
        hd.stan_program(hd.Model(Wavy(), hd.Additive("gaussian", 0.3), parameters), y)
    with pytest.raises(hd.UnsupportedError, match=r"has no Stan program: .*prior"):
        hd.stan_program(hd.Model(hd.AR1(), hd.Additive("gaussian", 0.3)), y)


@pytest.mark.slow
@pytest.mark.skipif("CMDSTAN" not in os.environ, reason="CMDSTAN does not name CmdStan's folder")
def test_cmdstan_runs_the_program_and_its_files_join_a_comparison(tmp_path):
    y = simulated("cir", 150)
    folder = hd.stan_program("cir", y).save(tmp_path)
    subprocess.run(["make", "-C", os.environ["CMDSTAN"], folder / "model"], check=True)
    command = "./model sample num_chains=4 data file=data.json init=init.json random seed=1"
    subprocess.run(command.split(), cwd=folder, check=True)
    comparison = hd.compare("cir", y, ["exact"], seed=1, cores=1)
    comparison.add("cmdstan", sorted(folder.glob("output_*.csv")))
    print(comparison.table.to_string())
    assert comparison["cmdstan"].posterior["kappa"].shape == (4, 1000)
    assert_matches_exact(comparison["cmdstan"], comparison["exact"])
