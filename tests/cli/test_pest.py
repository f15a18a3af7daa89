import csv
import os
import subprocess
import sys
from pathlib import Path
from shutil import which

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from faki import load
from faki.cli.project import Project

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
compiled = pytest.mark.skipif(not which("cc"), reason="needs a C compiler")

CONTROL = """\
pcf
* control data
restart estimation
4 5 1 0 2
1 2 double point 1 0 0
10 -3 0.3 0.03 10
10 10 0.001
0.1
20 0.005 4 4 0.005 4
1 1 1
* parameter groups
all relative 0.01 0 switch 2 parabolic
* parameter data
Rate  log   factor   2   0.1  20  all  0.1  0  1
start none  relative 5   0    20  all  1    3  1
slow  tied  factor   0.5 0.1  20  all  0.1  0  1
floor fixed factor   1.5 0    9   all  1    0  1
slow rate
* observation groups
level
sums
* observation data
both 14.15 10 sums
T1   8.05  20 level
t3   5.89  20 level
t6   3.91  20 level
t9   -9999 0  level
* model command line
./decay > out.txt
* model input/output
model.tpl in/model.txt
levels.ins out.txt
sums.ins sums.txt
"""

# It reads fixed columns, and writes one exponent as Fortran would.
MODEL = r"""
#include <math.h>
#include <stdio.h>
int main(void) {
    double rate, start, slow, base;
    if (fscanf(fopen("in/model.txt", "r"), "%12lf %12lf %12lf %lf", &rate, &start, &slow, &base) != 4) return 1;
    printf("DECAY 1.0\n time level\n");
    for (int t = 1; t <= 9; t++) printf("%5d%14.8f\n", t, base + start * exp(-rate * t));
    fprintf(fopen("sums.txt", "w"), "sum = %.9fD+01\n", start * (exp(-rate) + exp(-slow)) / 10);
}
"""

FILES = {
    "case.pst": CONTROL,
    "model.tpl": "ptf ~\n~rate      ~ ~ START    ~ ~slow      ~ ~floor~\n",
    "levels.ins": "pif @\n@time@\nl1 !dum! !t1!\nl2 [t3]6:19\n\nl3 (t6)10:14\nl3 w w !t9!\n",
    "sums.ins": "pif @\n@sum =@ !both!\n",
    "decay.c": MODEL,
    "case.jcb": "",
}


@pytest.fixture
def case(faki):
    Path("pest").mkdir()
    for name, text in FILES.items():
        Path("pest", name).write_text(text)

    def edit(old, new, file="case.pst"):
        text = Path("pest", file).read_text()
        assert old in text
        Path("pest", file).write_text(text.replace(old, new))

    return edit


def compute_decay(rate, start):
    rate, start = 0.1 * rate, start + 3
    return np.stack(
        [start * (np.exp(-rate) + np.exp(-rate / 4)), *(1.5 + start * np.exp(-rate * t) for t in (1, 3, 6, 9))], -1
    )


# As the first `faki init --pest` wrote it, with settings that make it quick.
RELEASED = """\
format = 1

[parameters]
rate = { distribution = "loguniform", low = 0.1, high = 20.0 }  # initial value 2
start = { distribution = "uniform", low = 0.0, high = 20.0 }  # initial value 5
# slow is tied to rate
floor = 1.5

[observations]
file = "faki-observations.csv"
group = "group"

[files]
missing = []  # -9999 and the like are values

[model]
pest = "pest/case.pst"
command = ["sh", "-c", "./decay > out.txt"]
files = ["pest/case.pst", "pest/decay", "pest/levels.ins", "pest/model.tpl", "pest/sums.ins"]
keep = "failed"
workers = 1

[settings]
members = 8
seed = 0
schedule = 1
refine = 1
flow = "identity"
"""
COVARIANCE = "2 2 1\n4 -0.12\n-0.12 0.01\n* row and column names\nstart\nrate\n"


def add_options(case, text):
    case("sums.txt\n", f"sums.txt\n{text}\n")


def init_project(faki):
    status, out, err = faki("init", "--pest", "pest/case.pst")
    assert status == 0, err
    return " ".join(out.split())


def draw_prior():
    """Of log10(rate) and start."""
    values = Project(Path("faki.toml")).prior.draw_samples(4000, seed=0).values
    return np.log10(values[:, 0]), values[:, 1]


def read_run_table(name):
    with open(f"faki-run/{name}") as file:
        header, *rows = csv.reader(file)
    return header, np.array([[float(cell or "nan") for cell in row] for row in rows])


@compiled
def test_compiled_model_gives_exact_posterior_and_ensembles(faki, case):
    subprocess.run(["cc", "decay.c", "-o", "decay", "-lm"], cwd="pest", check=True)
    Path("pest/prior.cov").write_text(COVARIANCE)
    add_options(case, "++parcov(prior.cov) ies_num_reals(20)")
    case("t6   3.91  20 level", "t6   3.91  20 less_level")
    messages = init_project(faki)
    assert (
        "1 log, 1 untransformed, 1 fixed and 1 tied" in messages
        and "at most 1,000 model runs, in rounds of 20" in messages
    )
    assert [path.name for path in Project(Path("faki.toml")).model.options["files"]] == [
        "case.pst",
        "decay",
        "decay.c",
    ]
    with open("faki.toml", "a") as file:
        file.write("draws = 500\n")
    assert faki("run").status == 0
    result = load("faki-run/checkpoint.npz").result()

    def compute_phi(outputs):
        residuals = (outputs[..., :4] - [14.15, 8.05, 5.89, 3.91]) * [10, 20, 20, 20]
        return (residuals[..., :3] ** 2).sum(-1) + residuals[..., 3].clip(min=0) ** 2

    logs, starts = np.meshgrid(np.linspace(0.2, 0.4, 200), np.linspace(4.5, 5.5, 200))
    prior = stats.multivariate_normal([np.log10(2), 5], [[0.01, -0.12], [-0.12, 4]]).pdf(np.dstack([logs, starts]))
    weights = prior * np.exp(-compute_phi(compute_decay(10**logs, starts)) / 2)
    for grid, samples in zip((10**logs, starts), result.samples.T, strict=True):
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert abs(samples.mean() - mean) < 0.3 * sd and 0.8 < samples.std() / sd < 1.25

    header, phis = read_run_table("case.phi.actual.csv")
    assert header[:7] == ["iteration", "total_runs", "mean", "standard_deviation", "min", "max", "0"]
    assert phis[0, 1] == 20 and phis[-1, 1] == result.n_evaluations and phis[-1, 2] < 7 < phis[0, 2]
    for number, row in enumerate(phis):
        (names, parameters), (observed, outputs) = (
            read_run_table(f"case.{number}.{kind}.csv") for kind in ("par", "obs")
        )
        assert names == ["real_name", "rate", "start", "slow", "floor"] and observed[1:] == result.output_names
        assert_allclose(parameters[:, 3:], parameters[:, 1:2] * [0.25, 0] + [0, 1.5])
        assert_allclose(outputs[:, 1:], compute_decay(*parameters.T[1:3]), rtol=1e-7)
        member_phis = compute_phi(outputs[:, 1:])
        assert_allclose(
            row[2 : 6 + len(member_phis)],
            [member_phis.mean(), member_phis.std(ddof=1), member_phis.min(), member_phis.max(), *member_phis],
        )
    assert_allclose(read_run_table("case.0.par.csv")[1][:, 1:3], result.prior_samples)


@compiled
def test_project_of_first_release_runs_and_writes_pestpp_ensembles(faki, case):
    subprocess.run(["cc", "decay.c", "-o", "decay", "-lm"], cwd="pest", check=True)
    init_project(faki)
    Path("faki.toml").write_text(RELEASED)
    assert faki("run").status == 0
    result = load("faki-run/checkpoint.npz").result()
    assert result.names == ["rate", "start", "floor"] and result.output_source == "model"
    assert_allclose(result.outputs, compute_decay(*result.samples.T[:2]), rtol=1e-7)
    parameters, outputs = (pd.read_csv(f"faki-run/case.1.{kind}.csv", index_col="real_name") for kind in ("par", "obs"))
    assert list(parameters) == ["rate", "start", "slow", "floor"] and parameters.index.equals(outputs.index)
    assert_allclose(parameters["start"], result["start"])
    residuals = outputs[["both", "t1", "t3", "t6"]].to_numpy() - [14.15, 8.05, 5.89, 3.91]
    phis = ((residuals * [10, 20, 20, 20]) ** 2).sum(1)
    assert_allclose(phis, read_run_table("case.phi.actual.csv")[1][-1, 6:])


def test_outputs_that_were_not_run_are_not_written_as_ensemble(faki, case):
    init_project(faki)
    text = Path("faki.toml").read_text()
    Path("faki.toml").write_text(text.replace('emulator = "auto"', 'schedule = 1\nflow = "identity"'))
    faki("ask")
    ids, *values = zip(*list(csv.reader(Path("faki-run/members.csv").read_text().splitlines()))[1:], strict=True)
    rows = [
        ",".join([member, *map(str, row)])
        for member, row in zip(ids, compute_decay(*np.array(values, float)), strict=True)
    ]
    Path("outputs.csv").write_text("\n".join(["member,both,t1,t3,t6,t9", *rows]))
    assert "has no obs.csv" in faki("tell", "outputs.csv").out
    written = sorted(path.name for path in Path("faki-run").glob("case.?.*"))
    assert written == ["case.0.obs.csv", "case.0.par.csv", "case.1.par.csv"]


def test_without_file_bounds_give_sds_and_clip_draws(faki, case):
    add_options(case, "++par_sigma_range(8)")
    Path("pest/other.cov").write_text(COVARIANCE)
    messages = init_project(faki)
    assert "does not name other.cov" in messages
    rate, start = draw_prior()
    assert stats.kstest(rate, stats.norm(np.log10(2), np.log10(200) / 8).cdf).pvalue > 1e-4
    assert np.mean(start < 1e-300) == pytest.approx(stats.norm.cdf(-2), abs=0.01) and start.min() >= 0
    assert abs(np.corrcoef(rate, start)[0, 1]) < 0.07


def test_external_tables_give_sds_and_ranges(faki, case):
    text = CONTROL[: CONTROL.index("* parameter data")] + CONTROL[CONTROL.index("* model command") :]
    Path("pest/case.pst").write_text(f"{text}* parameter data external\np.csv\n* observation data external\no.csv\n")
    Path("pest/p.csv").write_text(
        "parnme,partrans,parval1,parlbnd,parubnd,pargp,standard_deviation\n"
        "rate,log,2,.1,20,a,0.05\nstart,none,10,0,20,a,\nslow,fixed,1,0,2,a,\nfloor,none,1,1,1,a,\n"
    )
    Path("pest/o.csv").write_text(
        "obsnme,obsval,weight,obgnme,standard_deviation,less_than,greater_than\n"
        "both,14,10,a,0.5,,\nt1,8,20,a,,9,7\nt3,6,2,g_level,,,\nt6,4,0,less,,,\nt9,0,0,a,,,\n"
    )
    assert "Limits: 1; ranges: 1" in init_project(faki)
    rate, start = draw_prior()
    assert rate.std() == pytest.approx(0.05, rel=0.05) and stats.iqr(start) == pytest.approx(1.349 * 5, rel=0.08)
    noise = Project(Path("faki.toml")).noise
    assert noise["likelihood"] == "inequalities" and noise["sd"][:3].tolist() == [0.5, 0.05, 0.5]
    assert (noise["greater_than"][:3].tolist(), noise["less_than"][:3].tolist()) == (
        [-np.inf, 7, 6],
        [np.inf, 9, np.inf],
    )


@pytest.mark.parametrize("option", ["parcov(prior.cov)", "ies_par_en(prior.csv) parcov(prior.cov)"])
def test_prior_keeps_its_logs_and_its_correlation(faki, case, option):
    Path("pest/prior.cov").write_text(COVARIANCE)
    draws = np.random.default_rng(0).multivariate_normal([np.log10(2), 5], [[0.01, -0.12], [-0.12, 4]], 2000)
    rows = "".join(f"{row},{start},{10**log},1.5\n" for row, (log, start) in enumerate(draws))
    Path("pest/prior.csv").write_text(f"real_name,START,rate,floor\n{rows}base,5,2,1.5\n")
    add_options(case, f"++{option}")
    assert ("++ies_par_en" in init_project(faki)) == ("ies" in option)
    rate, start = draw_prior()
    assert_allclose([rate.mean(), rate.std(), start.mean(), start.std()], [np.log10(2), 0.1, 5, 2], rtol=0.07)
    assert np.corrcoef(rate, start)[0, 1] == pytest.approx(-0.6, abs=0.07) and abs(stats.skew(rate)) < 0.2
    assert start.min() >= 0
    faki("ask")
    case("0    20  all", "0    21  all")
    assert "differs in: prior bounds" in faki("ask").err


def test_ensemble_of_observations_gives_their_noise(faki, case):
    Path("pest/noise.csv").write_text("real_name,both,t1,t3,t6\n0,13,8,6,4\n1,14,8,6,4\n2,15,8,6,4\n")
    add_options(case, "++ies_observation_ensemble(noise.csv)")
    assert "that of ++ies_obs_en" in init_project(faki)
    assert_allclose(Project(Path("faki.toml")).noise[:4] ** 0.5, [1, 0.05, 0.05, 0.05])


@pytest.mark.parametrize(
    ("old", "new", "file", "named"),
    [
        ("* parameter groups", "* svd assist\nbase.pst\n* parameter groups", "case.pst", "SVD-assist"),
        ("level\nsums", "level level.cov\nsums", "case.pst", "(use ++obscov): level"),
        ("restart estimation", "restart pareto", "case.pst", "regularisation: pareto"),
        ("slow rate", "slow slow", "case.pst", "tied itself: slow"),
        ("2   0.1  20", "2   0  20", "case.pst", "0 or less: rate"),
        ("in/model.txt", r"..\model.txt", "case.pst", "would share: ../model.txt"),
        ("sums.ins", "sum.ins", "case.pst", "do not exist: pest/sum.ins"),
        ("t3   5.89", "t1   5.89", "case.pst", "twice"),
        ("floor", "flor ", "model.tpl", "control file lacks: flor"),
        ("!both!", "!dum!", "sums.ins", "no instruction file reads: both"),
        ("!both!", "!both", "sums.ins", "sums.ins, line 2"),
        ("5   0    20", "25   0    20", "case.pst", "outside its bounds: start"),
        ("sums.txt\n", "sums.txt\n++ies_num_reals(many)\n", "case.pst", "++ies_num_reals must be"),
    ],
)
def test_unsupported_feature_is_reported(faki, case, old, new, file, named):
    case(old, new, file)
    status, _, err = faki("init", "--pest", "pest/case.pst")
    assert status == 2 and named in err and not Path("faki.toml").exists()


def test_unused_options_are_reported(faki, case):
    unused = [f"ies_{name}" for name in ("autoadaloc", "bad_phi", "no_noise", "lambda_mults")]
    case("estimation", "regularisation")
    add_options(
        case, "* prior information\npi1 1.0 * start = 5 1 regul_s\n++forecasts(T9,t1) " + "(1) ".join([*unused, ""])
    )
    case("0    20  all", "0  1e10  all")
    case("~rate      ~", "~rate~", "model.tpl")
    case("./decay > out.txt", "no-such-model case.nam")
    messages = init_project(faki)
    for words in (*unused, "regularisation", "bounds of start", "fields for rate", "no-such-model was not found"):
        assert words in messages
    assert "report --forecast t9" in messages and "--forecast t1" not in messages


def test_large_case_gets_small_budget_and_init_loads_no_heavy_library(case):
    names = [f"k{index}" for index in range(300)]
    case("slow rate", "".join(f"{name} log factor 1 0.1 10 all 1 0\n" for name in names) + "slow rate")
    case("~floor~", "~floor~" + "".join(f"\n~{name:12}~" for name in names), "model.tpl")
    code = "import sys, faki.cli; faki.cli.main(['init', '--pest', 'pest/case.pst']); print(*sys.modules)"
    messages = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=_build_environment()
    ).stdout.split()
    assert "at most 300 model runs" in " ".join(messages) and not {"torch", "pandas", "pyemu"} & set(messages)


def _build_environment():
    return os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}


def test_project_inconsistent_with_case_is_rejected(faki, case):
    init_project(faki)
    case("floor", "base")
    assert "control file lacks: floor" in faki("run").err


def test_formula_like_name_round_trips(faki, case):
    case("both ", "=1+1 ")
    case("both", "=1+1", "sums.ins")
    init_project(faki)
    assert "\n'=1+1,14.15" in Path("faki-observations.csv").read_text()
    text = Path("faki.toml").read_text()
    Path("faki.toml").write_text(
        '[prior]\nfile = "posterior.csv"\n' + text[text.index("[observations]") : text.index("[model]")]
    )
    Path("posterior.csv").write_text("member,'-k,'a\n0,1.5,2.5\n1,2.5,0.5\n2,0.1,0.2\n")
    project = Project(Path("faki.toml"))
    assert project.observations.names[0] == "=1+1" and project.names == ["-k", "'a"]


def test_error_names_project_key(faki, case):
    init_project(faki)
    Path("faki.toml").write_text(Path("faki.toml").read_text().replace("max_evaluations = 1000", "max_evaluations = 9"))
    assert "max_evaluations=9 is less than one round" in faki("ask").err
