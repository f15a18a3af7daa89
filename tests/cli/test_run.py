import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from faki import load
from tests.widths import assert_width, compute_grid_moments

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

DESIGN = np.array([[0.0, 1], [1, 1], [2, 1]])
DATA = np.array([0.9, 2.6, 3.9])


def list_model_runs():
    return sorted(Path("faki-run").glob("round-*/member-*"))


def test_run_gives_kalman_posterior_of_its_members(faki, line):
    line.edit("seed = 3", 'seed = 3\nshifter = "square_root"')
    status, out, err = faki("run")
    assert (status, err) == (0, "")
    prior = load("faki-run/checkpoint.npz").result().prior_samples
    precision = np.linalg.inv(np.cov(prior.T))
    cov = np.linalg.inv(precision + DESIGN.T @ DESIGN / 0.25)
    assert_allclose(np.cov(line.read_posterior().T), cov, rtol=1e-8)
    assert_allclose(
        line.read_posterior().mean(0), cov @ (precision @ prior.mean(0) + DESIGN.T @ DATA / 0.25), rtol=1e-8
    )
    assert "slope" in out and "finished after 2 steps" in out
    assert Path("faki-run/members.log").read_text().count("finished") == 24


def test_cap_is_reported_and_can_be_raised(faki, line):
    line.edit("seed = 3", "max_iterations = 1")
    assert faki("run").status == 5
    assert json.loads(faki("status", "--json").out)["state"] == "stopped at a cap"
    line.edit("max_iterations = 1", "")
    assert faki("run").status == 0
    assert faki("run").status == 0
    assert len(list_model_runs()) == 24 + 2  # each resumed run repeats one, to check the model
    assert "finished" in faki("status").out.splitlines()[0]


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("faki.toml", "mean = 1", "mean = 2", "differs in: prior"),
        ("faki.toml", "sd = 0.5", "sd = 0.6", "differs in: Gamma"),
        ("faki.toml", "members = 12", "members = 13", "prior_samples"),
        ("data.csv", "2.6", "2.7", "differs in: y"),
        ("faki.toml", "seed = 3", "seed = 4", "seed"),
        ("faki.toml", "schedule = 2", "schedule = 3", "schedule"),
        ("data.csv", "at_1", "at_one", "differs in: observation names"),
        ("faki-run/run.json", '"format":2', '"format":3', "newer version"),
        ("faki-run/run.json", "{", "", "damaged"),
    ],
)
def test_another_problem_does_not_resume_run(faki, line, file, old, new, named):
    faki("ask")
    before = Path("faki-run/checkpoint.npz").read_bytes()
    line.edit(old, new, file)
    status, _, err = faki("run")
    assert status == 2 and named in err
    assert Path("faki-run/checkpoint.npz").read_bytes() == before and not list_model_runs()


def test_model_failure_is_reported_and_recoverable(faki, line):
    line.edit("END {", 'END { print "no licence" > "/dev/stderr"; exit 7;', "line.awk")
    status, _, err = faki("run")
    assert status == 1 and "no licence" in err and "member-0000" in err and "Traceback" not in err
    line.edit("exit 7;", "", "line.awk")
    assert faki("run", "--workers", "2")[::2] == (0, "")
    line.edit("* x +", "* 2 * x +", "line.awk")
    status, _, err = faki("run")
    assert status == 1 and "The model has changed" in err


def test_live_run_is_locked_and_visible_and_resumes_after_sigterm(faki, line):
    Path("whole.toml").write_text(Path("faki.toml").read_text())
    faki("run", "whole.toml")
    gate = Path("gate").absolute()
    gate.touch()
    wait = f'ENVIRON["FAKI_ROUND"] == 1 && ENVIRON["FAKI_MEMBER"] == 5 {{ system("test -e {gate} && sleep 120") }}\n'
    Path("line.awk").write_text(wait + Path("line.awk").read_text())
    ended = threading.Event()

    def inspect_and_terminate():
        while not os.path.exists("faki-run/round-001/member-0005/stdout.log"):
            if ended.wait(0.02):
                return None
        try:
            return faki("status", "--json"), faki("ask")
        finally:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)

    with ThreadPoolExecutor() as pool:
        seen = pool.submit(inspect_and_terminate)
        try:
            status, _, err = faki("run")
        finally:
            ended.set()
    assert status == 130 and "resumes" in err
    shown, asked = seen.result()
    progress = json.loads(shown.out.splitlines()[-1])
    started_count = len(list(Path("faki-run/round-001").glob("member-*")))
    assert (progress["state"], progress["round"], progress["members_finished"]) == ("running", 1, started_count - 1)
    assert started_count > 1
    assert asked.status == 4 and "Another process" in asked.err
    gate.unlink()
    assert "waiting" in faki("status").out
    assert faki("run").status == 0
    assert_array_equal(line.read_posterior(), line.read_posterior("whole-run"))
    assert len(list_model_runs()) == 24 + 2  # the interrupted run, and the check of the model


@pytest.mark.parametrize(
    ("noise", "method", "columns"),
    [
        ('sd = { distribution = "lognormal", median = 0.5, log_sd = 1 }', "EKI", "member,slope,offset,noise_sd"),
        ("simulated = true", "GEKI", "member,slope,offset"),
    ],
)
def test_unknown_noise(faki, line, noise, method, columns):
    line.edit("sd = 0.5", noise)
    line.edit("END {", 'END { srand(ENVIRON["FAKI_SEED"]);', "line.awk")
    line.edit('+ p["offset"]', '+ p["offset"] + rand() - 0.5', "line.awk")
    status, out, _ = faki("run")
    assert status == 0 and f"\n{method}: finished" in out
    assert Path("faki-run/posterior.csv").read_text().splitlines()[0] == columns


def test_prior_draws_from_file(faki, line):
    draws = np.random.default_rng(0).uniform(0.1, 3, (15, 2))
    np.savetxt("draws.txt", draws, header="slope offset")
    text = Path("faki.toml").read_text()
    line.edit(text[: text.index("[observations]")], '[prior]\nfile = "draws.txt"\nlow = { offset = 0 }\n')
    line.edit("0.9", "-3", "data.csv")
    assert faki("run").status == 0
    assert_allclose(load("faki-run/checkpoint.npz").result().prior_samples, draws[:12], rtol=1e-12)
    assert line.read_posterior()[:, 1].min() > 0
    line.edit("seed = 3", "seed = 3\nrefine = 1")
    assert faki("run").status == 0 and len(list_model_runs()) == 48 + 1
    assert line.read_posterior()[:, 1].min() > 0 and faki("status").status == 0


def compute_coffee_posterior():
    """The posterior means and sds of the example's rate, room and start, on a grid."""
    minutes, readings = np.array([0, 5, 10, 15, 20, 30, 45, 60]), [88.2, 75.4, 66.3, 57.6, 51.7, 40.8, 32.3, 26.9]
    points = np.mgrid[0.034:0.046:40j, 17:25:40j, 85:91:40j].reshape(3, -1).T
    rate, room, start = points.T[:, :, None]
    likelihood = stats.norm.pdf(readings, room + (start - room) * np.exp(-rate * minutes), 0.5).prod(1)
    prior = stats.lognorm(0.7, scale=0.05).pdf(points[:, 0]) * stats.norm(85, 5).pdf(points[:, 2])
    return compute_grid_moments(points, prior * likelihood)


def test_example_works_as_written_and_overwrites_nothing(faki, line):
    before = Path("faki.toml").read_text()
    assert faki("init").status == 2 and Path("faki.toml").read_text() == before and not Path("model.py").exists()
    assert faki("init", "new folder").status == 0
    line.edit("members = 40", "draws = 200\nmembers = 20", "new folder/faki.toml")
    assert faki("run", "new folder").status == 0
    samples, (mean, sd) = line.read_posterior("new folder/faki-run"), compute_coffee_posterior()
    assert_allclose(samples.mean(0), [0.04, 21, 88], rtol=0.1)
    assert (abs(samples.mean(0) - mean) < 4 * sd / 100**0.5).all()
    assert_width(samples.std(0), sd, 100)


def test_decimal_mark_of_data_is_not_that_of_program(faki, line):
    line.edit("%.17g", "%.3f", "line.awk")
    Path("clean.toml").write_text(Path("faki.toml").read_text())
    faki("run", "clean.toml")
    Path("data.csv").write_text("value\n0,900\n2,600\n3,900\n")
    line.edit("x = 2; x >= 0; x--", "x = 0; x <= 2; x++", "line.awk")
    assert "set decimal" in faki("run").err
    line.edit('"data.csv"', '"data.csv"\ndecimal = ","')
    assert faki("run").status == 0
    assert_array_equal(line.read_posterior(), line.read_posterior("clean-run"))
