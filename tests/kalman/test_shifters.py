import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import faki
from faki.kalman import evidence
from faki.kalman.assumptions import measure_departures
from faki.kalman.ensemble import compute_moments, draw_like
from faki.kalman.innovations import Innovations, iterate_inverse_root
from faki.kalman.localisation import apply_localised_shift, compute_gaspari_cohn
from faki.kalman.shifters import SHIFTERS, apply_move, apply_move_to_rows, compute_move
from faki.numerics.arrays import LARGE_ARRAY_SIZE
from faki.numerics.devices import ReadQueue
from faki.sampling import projections

EXACT_MEAN = ["centred", "square_root", "adjustment"]


def shift_members(shifter, members, *arguments):
    return apply_move(compute_move(shifter, members, *arguments), members)


def create_generator(seed=0):
    return torch.Generator().manual_seed(seed)


def build_nonlinear_case(count, d, m, seed=0):
    generator = create_generator(seed)
    members = torch.randn(count, d, generator=generator, dtype=torch.float64) + 3
    return members, (members @ torch.randn(d, m, generator=generator, dtype=torch.float64)).sin() * 2 + 0.5


def compute_textbook_moments(members, residuals, step):
    d = members.shape[1]
    joint = torch.cat([members, residuals], 1).T.cov()
    gain = joint[:d, d:] @ torch.linalg.inv(joint[d:, d:] + torch.eye(residuals.shape[1]).double() / step)
    return members.mean(0) - gain @ residuals.mean(0), joint[:d, :d] - gain @ joint[d:, :d]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(3, 25), st.integers(1, 40), st.integers(1, 40), st.floats(-6, 2), st.sampled_from(EXACT_MEAN))
def test_shifters_match_textbook_formulas(count, d, m, log_step, name):
    members, residuals = build_nonlinear_case(count, d, m)
    moved = shift_members(name, members, Innovations(residuals), 10**log_step, create_generator())
    mean, covariance = compute_textbook_moments(members, residuals, 10**log_step)
    torch.testing.assert_close(moved.mean(0), mean, atol=1e-8, rtol=0)
    if name != "centred":
        torch.testing.assert_close(moved.T.cov().reshape(d, d), covariance, atol=1e-8, rtol=0)


@pytest.mark.parametrize("m", [3, 30])
@pytest.mark.parametrize(("carried", "step"), [(False, 0.3), (True, 0.3), (True, 4.0)])
def test_stochastic_covariance_is_right_on_average(m, carried, step):
    members, residuals = build_nonlinear_case(12, 2, m)
    generator = create_generator(1)
    variances = []
    for _ in range(600):
        noise = torch.randn(12, m, generator=generator, dtype=torch.float64) if carried else None
        variances.append(shift_members("stochastic", members, Innovations(residuals, noise), step, generator).var(0))
    variances = torch.stack(variances)
    error = variances.mean(0) - compute_textbook_moments(members, residuals, step)[1].diagonal()
    assert (error.abs() < 4 * variances.std(0) / math.sqrt(600)).all()


def test_triangular_root_matches_textbook_formulas():
    members, residuals = build_nonlinear_case(300, 4, 260)
    moved = shift_members("deterministic", members, Innovations(residuals), 0.05, create_generator())
    mean, covariance = compute_textbook_moments(members, residuals, 0.05)
    torch.testing.assert_close(moved.mean(0), mean, atol=1e-9, rtol=0)
    torch.testing.assert_close(moved.T.cov(), covariance, atol=1e-9, rtol=0)
    assert not torch.allclose(
        moved, shift_members("square_root", members, Innovations(residuals), 0.05, create_generator())
    )


@pytest.mark.parametrize("shifter", [*SHIFTERS, "deterministic"])
@pytest.mark.parametrize("shape", [(300, 4, 260), (300, 4, 6), (20, 50, 3), (20, 50, 60)])
def test_some_rows_of_move_can_be_made_alone(shifter, shape):
    members, residuals = build_nonlinear_case(*shape)
    move = compute_move(shifter, members, Innovations(residuals), 0.3, create_generator())
    rows = slice(None, None, 7)
    torch.testing.assert_close(
        apply_move_to_rows(move, residuals, rows), apply_move(move, residuals)[rows], atol=1e-11, rtol=0
    )


@pytest.mark.parametrize("shape", [(30, 40_000), (40_000, 30)])
def test_moments_of_large_ensembles_are_accurate_with_large_mean(shape):
    members = 1e6 + torch.randn(shape, generator=create_generator()).double()
    torch.testing.assert_close(compute_moments(members), (members.mean(0), members.std(0)), atol=0, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize("count", [30, 30_000], ids=["wide", "tall"])
def test_lazy_outputs_of_large_linear_fit_are_those_of_its_samples(count):
    rng, output_count = np.random.default_rng(0), 1 + LARGE_ARRAY_SIZE // count
    members, slopes = rng.normal(size=(count, 3)), rng.normal(size=(3, output_count))
    y = members[0] @ slopes + rng.normal(size=output_count)
    result = faki.EKI(lambda x: x @ slopes, 1.0, shifter="stochastic", schedule=1, seed=0).fit(members, y)
    np.testing.assert_allclose(result.outputs, result.samples @ slopes, atol=1e-8)
    assert not result.diagnostics["poor_fit"]


@pytest.mark.parametrize("thinnest", [1.0, 1e-7])
def test_many_points_are_whitened_exactly_however_thin_they_are(thinnest):
    points = (
        torch.randn(1 << 18, 2, generator=create_generator()).double() @ torch.tensor([[1, 1], [0, thinnest]]).double()
    )
    white = (points - points.mean(0)) @ projections.compute_whitening(points)
    torch.testing.assert_close(white.T @ white / len(white), torch.eye(2).double(), atol=1e-13 / thinnest, rtol=0)


def test_adjustment_is_affine_map_of_parameter_space():
    members, residuals = build_nonlinear_case(30, 3, 5)
    moved = shift_members("adjustment", members, Innovations(residuals), 1.0, create_generator())
    design = torch.cat([members, torch.ones(30, 1).double()], 1)
    torch.testing.assert_close(design @ torch.linalg.lstsq(design, moved).solution, moved)


@pytest.mark.parametrize("name", EXACT_MEAN)
@pytest.mark.parametrize(("count", "d", "m"), [(30, 6, 6), (30, 8, 13), (10, 14, 13)])
def test_accurate_when_outputs_span_twelve_orders_of_magnitude(name, count, d, m):
    generator = create_generator(2)
    members = torch.randn(count, d, generator=generator, dtype=torch.float64)
    scales = torch.logspace(0, 12, m, dtype=torch.float64)[torch.randperm(m, generator=generator)]
    residuals = (members - 0.3) @ torch.randn(d, m, generator=generator, dtype=torch.float64) * scales
    with mpmath.workdps(80):
        centre = mpmath.eye(count) - mpmath.ones(count) / count
        z, r = mpmath.matrix(members.tolist()), mpmath.matrix(residuals.tolist())
        s, mean = centre * r, mpmath.ones(1, count) * r / count
        system = s.T * s / (count - 1) + mpmath.eye(m)
        exact = mpmath.ones(1, count) * z / count - mean * system**-1 * s.T * z / (count - 1)
        log_z = float(-(mpmath.log(mpmath.det(system)) + (mean * system**-1 * mean.T)[0]) / 2)
    innovations = Innovations(residuals)
    moved = shift_members(name, members, innovations, 1.0, generator)
    exact = torch.tensor([float(value) for value in exact], dtype=torch.float64)
    torch.testing.assert_close(moved.mean(0), exact, atol=1e-9, rtol=0)
    assert evidence.estimate_direct(innovations, 1.0, -m * math.log(2 * math.pi)) == pytest.approx(log_z, abs=1e-5)


@pytest.mark.parametrize("m", [4, 30])
def test_taper_of_one_changes_nothing_and_of_zero_moves_nothing(m):
    members, residuals = build_nonlinear_case(12, 20, m)
    innovations = Innovations(residuals)
    plain = shift_members("square_root", members, innovations, 0.4, create_generator())
    torch.testing.assert_close(
        apply_localised_shift(members, innovations, 0.4, create_generator(), lambda *_: 1.0, "square_root"), plain
    )
    noisy = apply_localised_shift(members, innovations, 0.4, create_generator(), lambda *_: 1.0, "centred")
    torch.testing.assert_close(noisy.mean(0), plain.mean(0))
    assert torch.equal(
        apply_localised_shift(members, innovations, 0.4, create_generator(), lambda *_: 0.0, "stochastic"), members
    )


def test_gaspari_cohn_values():
    values = compute_gaspari_cohn(torch.tensor([0, 0.5, 1, 1.5, 2, 9], dtype=torch.float64))
    assert values.tolist() == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


@pytest.mark.parametrize("count", [3, 40])
def test_redrawn_members_have_ensembles_covariance(count):
    members, _ = build_nonlinear_case(count, 4, 1)
    covariance = members.T.cov()
    error = draw_like(members, 20_000, create_generator()).T.cov() - covariance
    assert error.abs().max() < 4 * math.sqrt(2 / 20_000) * covariance.max()


@pytest.mark.parametrize(("largest", "bound"), [(1.0, 1.0), (30.0, 30.0), (30.0, 1e6), (1e8, 1e8)])
def test_iterated_inverse_root_matches_eigenvalues(largest, bound):
    vectors = torch.linalg.qr(torch.randn(20, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))).Q
    eigenvalues = torch.logspace(0, math.log10(largest), 20, dtype=torch.float64)
    inverse_root = iterate_inverse_root(vectors * eigenvalues @ vectors.T, bound)
    torch.testing.assert_close(inverse_root, vectors * eigenvalues.rsqrt() @ vectors.T, rtol=0, atol=1e-14 * bound**0.9)


@pytest.mark.parametrize("scale", [1.0, 1e5], ids=["Cholesky", "SVD"])
def test_projection_of_wide_outputs_matches_dense_system(scale):
    members, residuals = build_nonlinear_case(12, 3, 30)
    noise, step = torch.randn(12, 30, dtype=torch.float64, generator=create_generator(1)), 4.0
    innovations = Innovations(scale * residuals, noise)
    solver, anomalies = innovations.get_solver(step), innovations.anomalies
    system = torch.eye(12).double() + step * anomalies @ anomalies.T / 11
    gain = step / 11 * anomalies.T @ torch.linalg.solve(system, members - members.mean(0))
    moved = apply_move(solver.draw_move(False, create_generator()), members)  # above h = 1 it draws no further noise
    torch.testing.assert_close(moved, members - (innovations.residuals + noise / 2) @ gain, atol=1e-4, rtol=0)
    assert solver.log_det == pytest.approx(float(system.logdet()), abs=1e-3)
    projected = anomalies @ innovations.mean
    surprise = innovations.mean.square().sum() - step / 11 * projected @ torch.linalg.solve(system, projected)
    assert solver.surprise == pytest.approx(float(surprise), rel=1e-6)


def test_flatness_is_found_in_uniform_members_and_not_in_gaussian_ones():
    def measure_kurtosis(members):
        return measure_departures(members, Innovations(members), 1.0, create_generator(), ReadQueue()).excess_kurtosis

    normal = torch.randn(50, 300, 2, dtype=torch.float64, generator=create_generator())
    assert min(map(measure_kurtosis, normal)) == 0
    assert [measure_kurtosis(torch.special.ndtr(members)) for members in normal] == pytest.approx([-0.4] * 50, abs=0.1)
