import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import faki
from tests.widths import assert_width

SHIFTERS = ["stochastic", "square_root", "adjustment"]
pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


def fail_if_called(x):
    pytest.fail("the model ran before the arguments were checked")


@pytest.mark.parametrize("flow", ["identity", "maf"])
@pytest.mark.parametrize("shifter", SHIFTERS)
def test_linear_gaussian_posterior_in_any_units(linear, shifter, flow):
    members = linear.members(2000)
    plain = faki.FAKI(linear.forward, linear.gamma, flow=flow, shifter=shifter, seed=0).fit(members, linear.y)
    assert linear.recovered(plain.samples)
    assert plain.betas[0] == 0 and plain.betas[-1] == 1 and plain.converged
    assert plain.n_evaluations == 2000 * plain.n_iterations
    for size in (1e9, 1e-12):
        x_unit, y_unit = np.array([size, 1 / size, 1]), np.resize([1 / size, size], linear.m)
        scaled = faki.FAKI(
            lambda x, x_unit=x_unit, y_unit=y_unit: linear.forward(x / x_unit) * y_unit,
            linear.gamma * np.outer(y_unit, y_unit),
            flow=flow,
            shifter=shifter,
            seed=0,
        ).fit(members * x_unit, linear.y * y_unit)
        np.testing.assert_allclose(scaled.samples / x_unit, plain.samples, atol=1e-6)


def test_check_of_posterior_fails_for_wrong_cholesky_triangle(linear):
    root = np.linalg.cholesky(linear.gamma)
    assert not linear.recovered(
        faki.EKI(linear.forward, root.T @ root, seed=0).fit(linear.members(2000), linear.y).samples
    )


@pytest.mark.parametrize("schedule", [None, 1, 7, [0, 0.1, 0.5, 1]])
def test_any_schedule_gives_gaussian_approximation_on_linear_model(linear, schedule):
    members = linear.members(40)
    result = faki.EKI(linear.forward, linear.gamma, shifter="square_root", schedule=schedule).fit(members, linear.y)
    gaussian = faki.GaussianApproximation(members, linear.forward(members), linear.gamma, linear.y)
    np.testing.assert_allclose(result.mean, gaussian.mean, atol=1e-10)
    np.testing.assert_allclose(result.cov, gaussian.cov, atol=1e-10)
    if schedule is not None:
        assert result.betas == pytest.approx(
            schedule if isinstance(schedule, list) else np.linspace(0, 1, schedule + 1)
        )


def test_matheron_draws_follow_posterior(linear):
    members = linear.members(50_000)
    gaussian = faki.GaussianApproximation(members, linear.forward(members), linear.gamma, linear.y)
    assert linear.recovered(gaussian.sample(5000, seed=0))


def test_adaptive_steps_meet_their_effective_sample_size_on_sharp_problem(linear):
    result = faki.EKI(linear.forward, 1e-12, ess=0.7, seed=0).fit(linear.members(100), linear.forward(np.ones(3)))
    assert result.betas[1] < 1e-11 and result.betas[-1] == 1
    assert [record.ess for record in result.history[:-1]] == pytest.approx([0.7] * (result.n_iterations - 1))


def test_consensus_goes_past_one_until_variances_are_small(linear):
    members = linear.members(200)
    result = faki.EKI(linear.forward, 4.0, stop="consensus", seed=0).fit(members, linear.y)
    assert result.converged and result.betas[-1] > 1 and result.log_evidence is None
    assert (result.std**2 < 0.01 * members.var(0, ddof=1)).all()


def test_discrepancy_stops_at_first_ensemble_that_fits(linear):
    y = linear.forward(np.full(3, 2.0))
    run = faki.EKI(None, 0.01, stop="discrepancy", threshold=3.0, seed=0).start(linear.members(100), y)
    chi_squares = []
    while not run.done:
        outputs = linear.forward(run.ask())
        chi_squares.append(((outputs.mean(0) - y) ** 2).sum() / 0.01)
        run.tell(outputs)
    assert chi_squares[-1] < 3 < min(chi_squares[:-1])
    np.testing.assert_array_equal(linear.forward(run.result().samples), outputs)


def test_ask_and_tell_equal_fit(linear):
    inversion = faki.FAKI(linear.forward, linear.gamma, seed=3, moves=1, refine=2)
    members = linear.prior.sample(40, seed=0)
    run = inversion.start(members, linear.y)
    while not run.done:
        run.ask()[:] = 0
        run.tell(linear.forward(run.ask()))
    result = inversion.fit(members, linear.y)
    np.testing.assert_array_equal(run.result().samples, result.samples)
    assert result.n_evaluations == 40 * run.round == 40 * (1 + 2 * result.n_iterations + 2)
    with pytest.raises(ValueError, match="done"):
        run.ask()


def test_inflation_multiplies_spread(linear):
    plain, inflated = (
        faki.EKI(linear.forward, 1.0, schedule=1, inflation=factor, seed=0).fit(linear.members(30), linear.y)
        for factor in (1.0, 1.5)
    )
    np.testing.assert_allclose(inflated.samples - plain.mean, 1.5 * (plain.samples - plain.mean), atol=1e-12)


@pytest.mark.parametrize("shifter", SHIFTERS[:2])
@pytest.mark.parametrize("localisation", ["adaptive", faki.DistanceLocalisation(range(200), range(200), 1.5)])
def test_localisation_recovers_many_independent_parameters_from_few_members(localisation, shifter):
    rng = np.random.default_rng(0)
    members, y = rng.normal(size=(60, 200)), 2**0.5 * rng.normal(size=200)
    plain, local = (
        faki.FAKI(lambda x: x, 1.0, shifter=shifter, localisation=choice, schedule=4, seed=0).fit(members, y)
        for choice in (None, localisation)
    )
    assert np.std(local.mean - y / 2) < 0.6 * np.std(plain.mean - y / 2)
    assert np.mean(local.std) == pytest.approx(0.5**0.5, abs=0.1) and np.mean(plain.std) < 0.5


@pytest.mark.parametrize(
    ("convert", "kind", "dtype"),
    [
        (lambda x: x.astype(np.float32), np.ndarray, np.float32),
        (lambda x: np.round(3 * x).astype(int), np.ndarray, np.float64),
        (lambda x: np.broadcast_to(x[::-1], x.shape), np.ndarray, np.float64),
        (lambda x: x.tolist(), np.ndarray, np.float64),
        (pd.DataFrame, np.ndarray, np.float64),
        (lambda x: torch.tensor(x, dtype=torch.float32, requires_grad=True), torch.Tensor, torch.float32),
    ],
)
def test_model_and_result_get_users_kind_of_array(linear, convert, kind, dtype):
    def forward(x, rng):
        assert isinstance(x, kind) and x.dtype == dtype
        assert isinstance(rng, np.random.Generator if kind is np.ndarray else torch.Generator)
        return torch.tensor(linear.forward(np.asarray(x.tolist())), requires_grad=True)

    result = faki.FAKI(forward, linear.gamma.astype(np.float32), seed=0).fit(
        convert(linear.members(300)), list(linear.y)
    )
    for values in (result.samples, result.mean, result.std, result.cov):
        assert isinstance(values, kind) and values.dtype == dtype
    np.testing.assert_allclose(result.mean.tolist(), linear.mean, atol=0.2)
    assert_width(result.std.tolist(), np.diag(linear.cov) ** 0.5, 300)


def test_data_frames_columns_become_names(linear):
    frame = pd.DataFrame(linear.members(20), columns=["a", "b", "c"])
    assert faki.EKI(linear.forward, 1.0).fit(frame, pd.Series(linear.y)).names == ["a", "b", "c"]


DEVICE_OPTIONS = [
    {"emulator": "auto"},
    {"shifter": "adjustment", "evidence": ["unbiased", "path"]},
    {"shifter": "stochastic", "moves": 1, "refine": 4, "evidence": "importance"},
    {"localisation": "adaptive", "inflation": 1.01, "schedule": 3},
    {"Gamma": None},
    {"Gamma": faki.UnknownNoise(torch.distributions.HalfCauchy(1.0)), "refine": 1},
    {"Gamma": faki.LowRankPlusDiagonal(0.1, np.ones((2, 1)))},
]


def fit_banana(device, options):
    like = torch.zeros(1, dtype=torch.float64, device=device)

    def forward(x, rng):
        assert x.device == like.device
        outputs = torch.stack([x[:, 1] - x[:, 0] ** 2, x[:, 0]], dim=1)
        outputs[3] = torch.nan
        return outputs + 0.1 * torch.randn(outputs.shape, generator=rng, device=x.device) * (noise is None)

    options = dict(options)
    noise = options.pop("Gamma", [[0.01, 0.0], [0.0, 1.0]])
    members = faki.Prior.from_transform(lambda u: 2 * u, 2).sample(80, seed=0, like=like)
    return faki.FAKI(forward, noise, seed=0, **options).fit(members, [0.0, 1.0])


@pytest.mark.parametrize("options", DEVICE_OPTIONS)
def test_no_tensor_is_made_without_ensembles_device(options):
    with torch.device("meta"):
        result = fit_banana("cpu", options)
    assert result.samples.device.type == "cpu" and result.samples.isfinite().all() and result.converged


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("options", DEVICE_OPTIONS)
def test_cuda_tensors_stay_on_gpu(options):
    assert fit_banana("cuda", options).samples.is_cuda


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_numpy_model_with_update_on_gpu(linear):
    result = faki.FAKI(linear.forward, linear.gamma, device="cuda", seed=0).fit(linear.members(2000), linear.y)
    assert isinstance(result.samples, np.ndarray) and linear.recovered(result.samples)


def test_run_does_not_modify_inputs_or_global_state():
    members, y, gamma = np.random.default_rng(0).normal(size=(60, 2)), np.array([0.0, 1.0]), np.diag([0.01, 1.0])

    def snapshot():
        arrays = (members, y, gamma, np.random.get_state()[1], torch.get_rng_state().numpy())
        globals_ = (random.getstate(), np.random.get_state()[2], torch.get_default_dtype(), torch.get_num_threads())
        return [array.tobytes() for array in arrays], globals_

    before = snapshot()
    faki.FAKI(lambda x: np.stack([x[:, 1] - x[:, 0] ** 2, x[:, 0]], axis=1), gamma).fit(members, y)
    assert snapshot() == before


@pytest.mark.parametrize("method", ["FAKI", "EKI", "GEKI"])
def test_unseeded_runs_differ_and_record_seed_that_repeats_them(linear, method):
    def fit(seed):
        return linear.inversion(method, seed=seed, shifter="stochastic").fit(linear.members(50), linear.y)

    first, second = fit(None), fit(None)
    assert not np.array_equal(first.samples, second.samples)
    np.testing.assert_array_equal(fit(first.seed).samples, first.samples)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow": "spline"}, "flow must be"),
        ({"shifter": "sqrt"}, "square_root"),
        ({"ess": 1.0}, "ess must lie between"),
        ({"schedule": 0}, "at least 1"),
        ({"schedule": [0.5, 0.2, 1]}, "rise from 0"),
        ({"schedule": [0.2, 0.5]}, "end at 1"),
        ({"refine": "yes"}, "refine"),
        ({"refine": 3}, "PriorSamples.values, log_density"),
        ({"moves": 1, "stop": "consensus"}, "does not end there"),
        ({"evidence": "importance"}, "refine"),
        ({"max_evaluations": 5}, "less than one round"),
        ({"seed": -1}, "negative"),
        ({"device": "abacus"}, "abacus"),
        ({"localisation": faki.DistanceLocalisation([0, 1], range(6), 1.0)}, r"parameter_positions .* \(3,\)"),
    ],
)
def test_bad_settings_are_refused_before_any_model_run(linear, options, message):
    with pytest.raises(ValueError, match=message):
        faki.FAKI(fail_if_called, 1.0, **options).fit(linear.members(20), linear.y)


@pytest.mark.parametrize(
    ("members", "y", "message"),
    [
        (np.arange(5.0), [1.0], r"\(J, d\).*\(5,\)"),
        ([[0.0, 1.0]], [1.0], "at least 2 members"),
        ([[0.0], [np.nan]], [1.0], "member 1, column 0"),
        (np.ones((5, 2)), [1.0], "is the same"),
        (np.eye(3), [], "y is empty"),
        (np.eye(3), [np.nan], "Every observation"),
        (np.eye(3), [1, np.inf], r"y\[1\] is infinite"),
    ],
)
def test_bad_arrays_are_refused_before_any_model_run(members, y, message):
    with pytest.raises(ValueError, match=message):
        faki.FAKI(fail_if_called, 1.0).fit(members, y)


def test_progress_bar_shows_only_when_asked_for_or_on_terminal(linear, capsys):
    faki.EKI(linear.forward, 1.0).fit(linear.members(20), linear.y)
    assert capsys.readouterr().err == ""
    faki.EKI(linear.forward, 1.0, progress=True).fit(linear.members(20), linear.y)
    assert "beta 1 " in capsys.readouterr().err


def test_public_names_load_no_heavy_extras():
    heavy = "{'matplotlib.pyplot', 'ot', 'dask', 'arviz'}"
    code = f"import sys, faki; faki.EKI; from faki import *; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
