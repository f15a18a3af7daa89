"""Inputs whose meaning PEST++ 6 defines, each against the value that PEST++ gives."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from faki import load
from faki.cli.project import Project
from faki.pest.control_file import read_case
from faki.pest.ensembles import compute_phi, compute_weights, read_ensemble_correlation
from faki.storage.text import FileError

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PARAMETERS = "a none relative 0 -10 10 all 1 0"  # N(0, 1) with par_sigma_range 20
OBSERVATIONS = "obsnme,obsval,weight,obgnme\nh0,1,2,heads\nh1,2,2,heads\nh2,3,2,heads"
CONTROL = """\
pcf version=2
* control data keyword
par_sigma_range 20
ies_num_reals 10
{options}
* parameter data
{parameters}
* observation data external
obs.csv
* model command line
{commands}
* model input
input.tpl input.txt
* model output
output.ins output.txt
"""


def write_case(options="", parameters=PARAMETERS, observations=OBSERVATIONS, commands="sh model.sh"):
    """Every output of the model is its first parameter."""
    names = [line.split(",")[0] for line in observations.splitlines()[1:]]
    Path("case.pst").write_text(CONTROL.format(options=options, parameters=parameters, commands=commands))
    Path("obs.csv").write_text(observations)
    fields = dict.fromkeys(f"~{line.split()[0]:24}~\n" for line in parameters.splitlines())
    Path("input.tpl").write_text("ptf ~\n" + "".join(fields))
    Path("output.ins").write_text("pif ~\n" + "".join(f"l1 !{name}!\n" for name in names))
    Path("model.sh").write_text(f"read a < input.txt\nfor name in {' '.join(names)}; do echo $a; done > output.txt\n")
    return read_case(Path("case.pst"))


def init_project(faki):
    status, _, err = faki("init", "--pest", "case.pst")
    assert status == 0, err
    return Project(Path("faki.toml"))


def get_init_error(faki):
    status, _, err = faki("init", "--pest", "case.pst")
    assert status == 2 and not Path("faki.toml").exists()
    return err


def run_project(faki, settings="draws = 1000\n"):
    with open("faki.toml", "a") as file:
        file.write(settings)
    status, _, err = faki("run")
    assert status == 0, err
    return load("faki-run/checkpoint.npz").result()


def fill_template(case, **values):
    return list(map(float, case.build_command_options()["templates"]["input.txt"](values).split()))


def form_covariance(noise):
    return np.diag(noise["diagonal"]) + noise["factor"] @ noise["factor"].T


def assert_normal_posterior(samples, mean, sd):
    assert abs(samples.mean() - mean) < 0.2 * sd and samples.std() == pytest.approx(sd, rel=0.15)


def test_tie_by_group_ties_to_first_and_keeps_existing_parents(faki):
    rows = ["p 4 k", "a 2 k", "b 6 k", "c 1 s", "d 3 s"]
    parameters = "\n".join("{} log factor {} 0.1 10 {} 1 0".format(*row.split()) for row in rows)
    case = write_case("tie_by_group true", f"{parameters}\nt tied factor 8 0.1 10 k 1 0\nt p")
    assert init_project(faki).names == ["p", "a", "c"]
    assert_allclose(fill_template(case, p=1, a=3, c=2), [1, 3, 9, 2, 6, 2])


def test_tie_to_zero_has_ratio_one(faki):
    case = write_case(parameters=f"{PARAMETERS}\nb tied relative 5 0 9 all 1 0\nb a")
    assert init_project(faki).names == ["a"] and fill_template(case, a=0.25) == [0.25, 0.25]


def test_initial_value_may_exceed_bound_by_rounding(faki):
    write_case(parameters="a log factor 0.99998 1 10 all 1 0")
    assert "outside its bounds: a" in get_init_error(faki)
    write_case(parameters="a log factor 0.999995 1 10 all 1 0")
    assert init_project(faki).prior.draw_samples(20, seed=0).values.min() >= 1


def test_zero_scale_is_rejected(faki):
    write_case(parameters="a none relative 0 -10 10 all 0 0")
    assert "a scale of 0: a" in get_init_error(faki)


def test_check_tplins_false_allows_unmatched_names(faki):
    for options in ("", "check_tplins false"):
        write_case(options, f"{PARAMETERS}\nunused none relative 0 -1 1 all 1 0")
        Path("input.tpl").write_text("ptf ~\n~a         ~\n")
        Path("output.ins").write_text(Path("output.ins").read_text() + "l1 !extra!\n")
        assert options or "no template has: unused" in get_init_error(faki)
    assert init_project(faki).names == ["a", "unused"]


def test_prior_information_is_ignored_with_note(faki):
    write_case("* prior information\npi1 1.0 * a = 5 1 heads")
    assert init_project(faki).observations.names == ["h0", "h1", "h2"]
    assert "prior information" in Path("faki.toml").read_text()


@pytest.mark.skipif(os.name == "nt", reason="the commands are for a POSIX shell")
def test_commands_run_in_sequence(faki):
    write_case(commands="mv input.txt first.txt\ncp first.txt input.txt; rm first.txt\nsh model.sh")
    init_project(faki)
    Path("faki.toml").write_text(Path("faki.toml").read_text().replace('emulator = "auto"', "schedule = 1"))
    runs = run_project(faki, "").runs
    assert_allclose(runs.outputs, np.repeat(runs.parameters, 3, axis=1))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("ies_phi_factor_file factors.csv", "in the control file): ++ies_phi_factor_file"),
        ("ies_weights_ensemble weights.csv", "one set of weights in the control file): ++ies_weight_en"),
        ("ies_drop_conflicts true", "the weight 0): ++ies_drop_conflicts(true)"),
        ("ies_enforce_bounds False", "widen the bounds instead): ++ies_enforce_bounds(False)"),
        ("enforce_tied_bounds 1", "are tied to): ++enforce_tied_bounds(1)"),
        ("ies_future_option 3", "remove them if they do not): ++ies_future_option"),
        ("ies_future_option 3\nforgive_unknown_args true", "remove them if they do not): ++ies_future_option"),
        ("ies_parameter_ensemble gone.jcb", "remove the option): ++ies_par_en(gone.jcb)"),
        ("obscov gone.cov", "remove the option): ++obscov(gone.cov)"),
        ("ies_restart_obs_en obs.csv", "needs the parameters of its runs"),
    ],
)
def test_option_that_changes_problem_is_refused(faki, option, message):
    write_case(option)
    assert message in get_init_error(faki)


def test_option_at_its_default_is_accepted(faki):
    write_case("ies_drop_conflicts false\nies_enforce_bounds true\ntie_by_group 0\nnoptmax 3\nglm_future_option 1")
    assert init_project(faki).names == ["a"]


def test_varying_fixed_parameter_is_rejected(faki):
    write_case("ies_par_en prior.csv", f"{PARAMETERS}\nb fixed relative 1 0 9 all 1 0")
    Path("prior.csv").write_text("real_name,a,b\n0,0.1,1\n1,0.5,2\n2,-0.3,1\n")
    assert "the fixed parameters b have other values" in get_init_error(faki)


def test_obscov_caps_weights_drops_absent_observations_and_keeps_correlation(faki):
    case = write_case("obscov noise.cov")
    Path("noise.cov").write_text("2 2 1\n0.01 0.16\n0.16 4\n* row and column names\nh2\nh0\n")
    assert compute_weights(case) == {"h0": 0.5, "h2": 2}
    project = init_project(faki)
    assert_allclose(project.observations.values, [1, np.nan, 3])
    covariance = [[4, 0.8], [0.8, 0.25]]  # the correlation is 0.8
    assert_allclose(form_covariance(project.noise)[::2, ::2], covariance)
    precision = 1 + np.linalg.inv(covariance).sum()
    result = run_project(faki)
    assert_normal_posterior(result["a"], np.linalg.solve(covariance, [1, 3]).sum() / precision, precision**-0.5)
    outputs, phi = (pd.read_csv(f"faki-run/case.{name}.csv") for name in ("0.obs", "phi.actual"))
    assert phi["mean"][0] == pytest.approx((0.25 * (outputs["h0"] - 1) ** 2 + 4 * (outputs["h2"] - 3) ** 2).mean())
    assert faki("run").status == 0


def write_noise_ensemble(covariance, count, seed=0):
    names = [f"h{index}" for index in range(len(covariance))]
    values = np.random.default_rng(seed).multivariate_normal(np.full(len(names), 0.6), covariance, count)
    pd.DataFrame(values, columns=names).to_csv("noise.csv", index_label="real_name")
    return names, values


@pytest.mark.parametrize("count", [500, 20])
def test_noise_ensemble_gives_mean_and_correlation(faki, count):
    """Without the correlation the posterior sd would be 0.10, for 0.37."""
    covariance = 0.25 * 0.95 ** np.abs(np.subtract.outer(np.arange(24), np.arange(24)))
    names, values = write_noise_ensemble(covariance, count)
    rows = "".join(f"\n{name},-3,2,heads" for name in names)
    write_case("ies_obs_en noise.csv", observations=f"obsnme,obsval,weight,obgnme{rows}")
    assert_allclose(init_project(faki).observations.values, values.mean(0))
    samples, precision = run_project(faki)["a"], 1 + np.linalg.inv(covariance).sum()
    # An sd from `count` realisations has the relative error 1 / sqrt(2 count), and one from 1,000 samples 0.03.
    assert abs(np.log(samples.std() * precision**0.5)) < 3 * np.hypot((2 * count) ** -0.5, 0.03)
    assert abs(samples.mean() - 0.6 * (1 - 1 / precision)) < 3 * np.hypot(count**-0.5, 0.05) * precision**-0.5


def test_independent_realisations_gain_no_spurious_correlation(faki):
    names, _ = write_noise_ensemble(np.eye(200), 20)
    diagonal, factor = read_ensemble_correlation(Path("noise.csv"), names)
    assert (diagonal == 1).all() and not factor.size


def test_limits_with_correlated_noise_are_rejected(faki):
    write_case("obscov noise.cov", observations=OBSERVATIONS.replace("3,2,heads", "3,2,less_heads"))
    Path("noise.cov").write_text("3 3 1\n1 .5 0\n.5 1 0\n0 0 1\n* row and column names\nh0\nh1\nh2\n")
    assert "cannot combine limits with the correlated noise" in get_init_error(faki)
    write_case(observations=OBSERVATIONS.replace("3,2,heads", "3,2,less_heads"))
    init_project(faki)
    project = Path("faki.toml")
    project.write_text(project.read_text().replace("[noise]", '[noise]\ncorrelation_matrix = "noise.cov"'))
    status, _, err = faki("run")
    assert status != 0 and "correlation_matrix" in err


def test_residual_outside_limits_is_taken_to_observed_value(faki):
    case = write_case(observations="obsnme,obsval,weight,obgnme,greater_than,less_than\nh0,5,1,heads,0,10")
    assert compute_phi(case, compute_weights(case), {"h0": np.array([11.0, 9, -1])}).tolist() == [36, 0, 36]


def test_posterior_uses_residual_to_observed_value(faki):
    write_case(observations="obsnme,obsval,weight,obgnme,greater_than,less_than\nh0,1,1,heads,0,2")
    init_project(faki)
    grid = np.linspace(-5, 5, 2001)
    weights = stats.norm.pdf(grid) * np.exp(-0.5 * np.where(abs(grid - 1) <= 1, 0, grid - 1) ** 2)
    expected = np.average(grid < 0, weights=weights)  # the distance to the limit would give about 0.42
    assert np.mean(run_project(faki)["a"] < 0) == pytest.approx(expected, abs=0.06)


def test_drop_violations_excludes_runs_outside_limit(faki):
    observations = "obsnme,obsval,weight,obgnme,drop_violations\nh0,0.5,0.01,less_heads,true\nh1,0,0.01,heads,"
    write_case(observations=observations + "true")
    assert "drop_violations without a limit: h1" in get_init_error(faki)
    write_case("ies_num_reals 40", observations=observations)
    init_project(faki)
    samples, exact = run_project(faki, "draws = 300\n")["a"], stats.truncnorm(-10, 0.5)
    assert np.mean(samples > 0.5) < 0.03  # and 0.31 for a soft limit of this weight
    assert_normal_posterior(samples, exact.mean(), exact.std())


def write_old_runs(parameter_path, output_path, values):
    """As pestpp-ies writes them, with six digits. The first run failed, and the others are in another order."""
    parameters = pd.DataFrame({"a": values}, [*map(str, range(len(values) - 1)), "base"])
    parameters.to_csv(parameter_path, index_label="real_name", float_format="%.6g")
    outputs = pd.DataFrame(dict.fromkeys(("h2", "h1", "h0"), parameters["a"]))[:0:-1]
    outputs.to_csv(output_path, index_label="real_name", float_format="%.6g")


def test_finished_iterations_are_reused_once_each(faki):
    write_case()
    prior, posterior = np.random.default_rng(0).normal([[0], [1.85]], [[1], [0.28]], (2, 20))
    for number, values in enumerate([prior, posterior, posterior]):
        write_old_runs(f"case.{number}.par.csv", f"case.{number}.obs.csv", values)
    assert "case.0.obs.csv" not in [path.name for path in init_project(faki).model.options["files"]]
    result = run_project(faki)
    expected = np.r_[prior[:0:-1], posterior[:0:-1]][:, None]
    assert_allclose(np.c_[result.runs.parameters, result.runs.outputs][:38], expected.repeat(4, 1), rtol=1e-5)
    assert len(result.runs.parameters) <= 38 + result.n_evaluations and result.verdict == "reliable"
    assert_normal_posterior(result["a"], 24 / 13, 13**-0.5)


def test_runs_of_another_model_are_discarded(faki):
    write_case()
    write_old_runs("case.0.par.csv", "case.0.obs.csv", np.random.default_rng(0).normal(size=100))
    (2 * pd.read_csv("case.0.obs.csv", index_col=0)).to_csv("case.0.obs.csv")
    init_project(faki)
    assert_normal_posterior(run_project(faki)["a"], 24 / 13, 13**-0.5)


def test_restart_ensemble_is_paired_with_prior_by_name(faki):
    write_case("ies_par_en prior.csv\nies_restart_observation_ensemble restart.csv")
    write_old_runs("prior.csv", "restart.csv", np.random.default_rng(0).normal(size=30))
    init_project(faki)
    assert faki("ask").status == 0
    runs = load("faki-run/checkpoint.npz").result().runs
    assert_allclose(runs.outputs, np.repeat(runs.parameters, 3, axis=1))
    assert len(runs.outputs) == 29
    Path("faki-run").rename("first")
    Path("restart.csv").write_text(Path("restart.csv").read_text().replace("base", "other"))
    assert "prior.csv lacks its realisations other" in faki("ask").err


def test_localiser_is_expanded_by_name_or_group(faki):
    parameters = f"{PARAMETERS}\nb none relative 0 -1 1 other 1 0\nc none relative 0 -1 1 all 1 0"
    write_case("ies_localizer localiser.csv", parameters, OBSERVATIONS.replace("2,2,heads", "2,0,late"))
    Path("localiser.csv").write_text("name,all,b\nheads,1,0\n")
    assert "only zeros for b" in get_init_error(faki)
    Path("localiser.csv").write_text("name,all\nheads,1\n")
    assert "no weights for b" in get_init_error(faki)
    Path("localiser.csv").write_text("name,all,b\nheads,1,0\nh2,0.5,0.25\n")
    assert_allclose(init_project(faki).settings["localisation"].toarray(), [[1, 0, 0.5], [0, 0, 0.25], [1, 0, 0.5]])
    assert "++ies_localizer applies only if Kalman steps" in Path("faki.toml").read_text()
    assert faki("ask").status == faki("ask").status == 0


def test_edited_observations_are_refused_until_digest_is_updated(faki):
    write_case()
    init_project(faki)
    case = write_case(observations=OBSERVATIONS.replace("h0,1,2", "h0,1,0"))
    status, _, err = faki("ask")
    assert status == 2 and "faki-observations.csv" in err and case.observation_digest in err
    project = Path("faki.toml")
    project.write_text(re.sub(r'(?<=pest_digest = ")\w+', case.observation_digest, project.read_text()))
    assert faki("ask")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"options": "tie_by_group yes"}, "++tie_by_group must be true, false or a number"),
        ({"commands": "model bob's.in"}, "unmatched quotation mark"),
        ({"parameters": f"{PARAMETERS}\nb tied relative 0 -10 10 all 1 0"}, "its parent (partied) is missing"),
    ],
)
def test_invalid_case_names_its_cause(faki, arguments, cause):
    with suppress(FileError):
        write_case(**arguments)
    assert cause in get_init_error(faki)


def test_program_in_subdirectory_stays_relative_to_member_directory(faki):
    write_case(commands="bin/model.sh")
    Path("bin").mkdir()
    Path("model.sh").rename("bin/model.sh")
    assert faki("init", "--pest", "case.pst", "project")[0] == 0
    assert 'command = ["bin/model.sh"]' in Path("project/faki.toml").read_text()


@pytest.mark.parametrize(("argv", "cause"), [("tell faki.toml", "files of outputs"), ("status obs.csv", "has no run")])
def test_other_file_is_not_taken_for_project_or_outputs(faki, argv, cause):
    write_case()
    init_project(faki)
    status, _, err = faki(*argv.split())
    assert status == 2 and cause in err
