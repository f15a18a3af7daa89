"""The experiments' problems are right, and the scripts that need no outside data run."""

import importlib
import json
import subprocess
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from experiments.benchmark import __main__ as benchmark
from experiments.benchmark import counters, operations, release, time_to_score, torch_loops
from experiments.benchmark.tasks import Task, build_task
from experiments.emulation import many_parameters
from experiments.emulation.many_table import is_honest
from experiments.problems import heat
from experiments.problems.darcy import Darcy
from experiments.problems.many import build_kriging_case
from experiments.problems.reference_tasks import log_populations


def test_darcy_matches_torsion_of_square():
    problem = Darcy(32)
    assert problem.solve_pressure(np.full(32**2, np.log(2))).max() == pytest.approx(0.0736714 / 2, rel=1e-3)


def test_lotka_volterra_matches_adaptive_solver():
    def slope(_, z):
        return [(0.7 - 0.1 * z[1]) * z[0], (0.12 * z[0] - 0.9) * z[1]]

    exact = solve_ivp(slope, (0, 19), [30, 1], t_eval=2.1 * np.arange(10), rtol=1e-10, atol=1e-12).y
    ours = log_populations(np.array([[0.7, 0.1, 0.9, 0.12]]), np.array([[30.0, 1.0]]), 2.1, 10)[0]
    np.testing.assert_allclose(ours, np.log(exact), atol=1e-3)


@pytest.mark.parametrize("name", ["kalman.darcy"])
def test_quick_runs_print_table(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--seeds", "1", "--out", str(tmp_path)])
    importlib.import_module(f"experiments.{name}").main()
    table = capsys.readouterr().out
    assert table.count("\n|") >= 3 and "nan" not in table


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
def test_conditioned_fields_score_well_against_kriging(smoothness):
    case = build_kriging_case((12, 13), 4, smoothness, 1)
    draws = case.prior.sample(4000, seed=0).values
    outputs = case.forward(draws) + case.noise_sd * np.random.default_rng(0).normal(size=(4000, len(case.y)))
    gain = np.linalg.lstsq(outputs, draws, rcond=None)[0]
    figures = case.score(draws + (case.y - outputs) @ gain, None)
    assert figures["mean"] < 0.2 and figures["sd"] < 0.05 and case.score(draws, None)["mean"] > 1


def test_calibrated_error_is_within_factor_of_two_or_small():
    assert is_honest(0.5, 0.9) and is_honest(0.9, 0.5) and is_honest(0.01, 0.25)
    assert not (is_honest(0.1, 0.35) or is_honest(2.0, 0.9) or is_honest(None, 0.1))


def test_fits_that_file_holds_are_printed_and_not_run_again(tmp_path, monkeypatch, capsys):
    fit = {"number": 1, "budget": 200, "members": 50, "steps": None, "score": {"mean": 0.1}, "error": None}
    fit |= {"verdict": "reliable", "runs": 200, "draws": 50, "wall": 1, "peak": 500}
    costs = {"rough_small": {"seconds": 2, "growth": 10}, "rough_large": {"seconds": 18, "growth": 70}}
    text = "".join(json.dumps(fit | cost | {"problem": name}) + "\n" for name, cost in costs.items())
    lines = tmp_path / "lines.jsonl"
    lines.write_text(text)
    arguments = ["--data", str(tmp_path), "--lines", str(lines), "--parts", *costs, "--numbers", "1"]
    monkeypatch.setattr(sys, "argv", ["many_parameters", *arguments])
    many_parameters.main()
    table = capsys.readouterr().out
    assert "CPU seconds | 9 |" in table and "imports | 7 |" in table and lines.read_text() == text


def test_heat_solvers_agree():
    tasks = [build_task(name, "cpu") for name in ("heat", "stencil")]
    normals = tasks[0].sample_prior(2, tasks[0].create_generator(0))
    torch.testing.assert_close(tasks[0].forward(normals), tasks[1].forward(normals), rtol=0, atol=1e-10)


def test_heat_reference_satisfies_stein_identity():
    """Under the posterior, the log density's derivative along a ray has mean −1 for each coordinate that is scaled."""
    draws = torch.tensor(heat.sample_posterior(500, np.random.default_rng(0)), requires_grad=True)
    prior_scales = torch.tensor([heat.DIFFUSIVITY_SCALE, heat.MEAN_SD] + [1.0] * (heat.DIM - 2))
    residuals = (heat.HeatModel().solve_spectral(draws) - torch.tensor(heat.simulate_data())) / heat.NOISE_SD
    log_density = -(residuals.square().sum() + (draws / prior_scales).square().sum()) / 2
    terms = draws.detach() * torch.autograd.grad(log_density, draws)[0] + 1
    assert (terms.mean(0).abs() < 4.5 * terms.std(0) / len(terms) ** 0.5).all()


@pytest.mark.parametrize("name", ["lorenz", "heat", "stencil"])
def test_jax_models_match_torch_models(name):
    pytest.importorskip("jax")
    from experiments.benchmark.jax_models import build_jax_model

    task = build_task(name, "cpu")
    normals = task.sample_prior(1, task.create_generator(0))
    np.testing.assert_allclose(build_jax_model(name)(normals[0].numpy()), task.forward(normals)[0], atol=1e-10)


@pytest.mark.parametrize("method", ["eki", "sweeps"])
def test_torch_loops_recover_linear_posterior(method, linear):
    whitening = np.linalg.inv(np.linalg.cholesky(linear.gamma))
    matrix = torch.tensor(whitening @ linear.matrix).T
    task = Task("linear", linear.d, lambda members: members @ matrix, torch.tensor(whitening @ linear.y), 1.0)
    generator = task.create_generator(0)
    members = task.sample_prior(4000, generator)
    if method == "eki":
        assert linear.recovered(torch_loops.run_eki(task, members, [0.25, 0.75], generator))
    else:
        assert linear.recovered(torch_loops.run_sweeps(task, members, 10, generator))


@pytest.mark.parametrize(("dim", "output_count"), [(3, 4), (30, 4), (3, 40)])
def test_bare_kalman_step_matches_dense_formula(dim, output_count):
    members, residuals = torch.tensor(np.random.default_rng(0).normal(size=(10, dim + output_count))).split(
        [dim, output_count], dim=1
    )
    residuals = residuals.contiguous()
    noise = torch.empty_like(residuals).normal_(std=2, generator=torch.Generator().manual_seed(0))
    covariance = torch.cat([members, -residuals], 1).T.cov()
    gain = torch.linalg.solve(covariance[dim:, dim:] + 4 * torch.eye(output_count), covariance[dim:, :dim])
    updated = torch_loops.apply_kalman_step(members, residuals, 0.25, torch.Generator().manual_seed(0))
    torch.testing.assert_close(updated, members + (residuals + noise) @ gain)


@pytest.mark.parametrize(
    ("scores", "expected_cells"),
    [([0.5, 0.31, 0.3], ["8", "4"]), ([0.5, None], ["> 4", "> 2"]), ([0.5] * 4, ["not reached"] * 2)],
)
def test_time_to_score_counts_only_fit_that_reaches_it(scores, expected_cells):
    remaining_scores = list(scores)

    def run(sweep_count):
        return time_to_score.Attempt("peer", remaining_scores.pop(0), 0, float(sweep_count), None)

    attempts = list(time_to_score.raise_sweep_count(run, 2, factor=2, time_limit=10))
    faki_attempt = time_to_score.Attempt("faki", 0.2, 0, 2.0, None)
    assert len(attempts) == len(scores)
    assert time_to_score.format_attempt(attempts[-1], faki_attempt)[-2:] == expected_cells


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_operation_count_excludes_views_and_model():
    with counters.count_operations(by_line=False) as counts:
        torch.ones(2, 2).T[0].exp()
    assert counts.total() == 2

    task, members = operations.build_case("EKI", "cpu", quick=True)
    padded_task = replace(task, forward=lambda points: task.forward(points).neg().neg())
    totals = []
    for case in (task, task, padded_task):  # the first fit may fill caches
        with counters.count_operations(by_line=False) as counts:
            totals.append([part.total() for part in operations.count_intervals("EKI", case, members, counts)[1]])
    assert totals[1] == totals[2] and min(totals[1]) > 0


def test_release_worker_imports_baseline(tmp_path, capfd):
    (tmp_path / "faki").mkdir()
    (tmp_path / "faki" / "__init__.py").write_text("raise SystemExit('baseline imported')")
    with pytest.raises(subprocess.CalledProcessError):
        release.measure_fit(tmp_path, "plain", 10, 0, Namespace(device="cpu", quick=True))
    assert "baseline imported" in capfd.readouterr().err


@pytest.mark.parametrize(
    "arguments",
    [
        "--parts eki --repeats 1",
        "--parts operations --by-line",
        "--parts sweeps --problems lorenz --methods faki torch",
        "--parts sweeps --problems lorenz --methods blackjax --time-limit 60",
    ],
)
def test_benchmark_parts_print_table(arguments, tmp_path_factory, capsys):
    if "blackjax" in arguments:
        pytest.importorskip("blackjax")
    benchmark.main([*arguments.split(), "--quick", "--out", str(tmp_path_factory.getbasetemp() / "references")])
    table = capsys.readouterr().out
    assert table.count("\n|") >= 3 and "| nan" not in table and "| inf |" not in table


@pytest.mark.parametrize("arguments", ["--device tpu", "--baseline absent", "--methods torch", "--shapes 1,2"])
def test_benchmark_rejects_invalid_options(arguments, capsys):
    with pytest.raises(SystemExit):
        benchmark.parse_options(arguments.split())
    assert arguments.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_index_lists_every_script():
    root = Path(__file__).parents[1] / "experiments"
    scripts = [path.stem for path in root.rglob("*.py") if '__name__ == "__main__"' in path.read_text(encoding="utf-8")]
    index = (root / "README.md").read_text(encoding="utf-8")
    assert len(scripts) > 20 and [name for name in scripts if f"`{name}`" not in index] == ["__main__"]
    assert [name for name in benchmark.PARTS if f"| `{name}` |" not in index] == []
