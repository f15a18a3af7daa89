"""Mixtures, transport maps, monomials and resampling, against exact answers."""

import math

import pytest
import torch
from scipy import stats

from faki.sampling.mixture import Mixture, MixtureConfig, fit_mixture, fit_student
from faki.sampling.polynomials import compute_monomials
from faki.sampling.resampling import draw_categorical, resample_systematically
from faki.sampling.transport import fit_polynomial_map
from tests.sampling.harness import draw_normal, is_uniform


def test_student_fit_matches_scipy_and_recovers_freedom():
    points = torch.from_numpy(stats.multivariate_t([1, -1], [[2, 1], [1, 1]], df=4).rvs(20_000, random_state=0))
    student = fit_student(points, points.std(0))
    scale = student.roots[0] @ student.roots[0].T
    exact = stats.multivariate_t(student.means[0], scale, df=student.freedoms[0])
    torch.testing.assert_close(student.log_density(points[:5]), torch.from_numpy(exact.logpdf(points[:5])))
    assert student.freedoms == (4,)
    torch.testing.assert_close(scale, torch.tensor([[2.0, 1], [1, 1]]).double(), atol=0.1, rtol=0)


@pytest.mark.parametrize("diagonal", [False, True])
def test_mixture_density_matches_its_draws(diagonal):
    weights, means, scales = torch.tensor([[0.3, 0.7], [-2.0, 1.0], [0.5, 2.0]]).double()
    mixture = Mixture(weights.log(), means[:, None], scales[:, None] if diagonal else scales[:, None, None], (2, 30))
    parts = [stats.t(2, -2, 0.5), stats.t(30, 1, 2)]
    points = mixture.sample(4000, torch.Generator().manual_seed(0))
    assert is_uniform(0.3 * parts[0].cdf(points) + 0.7 * parts[1].cdf(points))
    exact = 0.3 * parts[0].pdf(points[:, 0]) + 0.7 * parts[1].pdf(points[:, 0])
    torch.testing.assert_close(mixture.log_density(points).exp(), torch.from_numpy(exact))


def test_small_component_shrinks_to_pooled_covariance():
    sds, labels = torch.tensor([1.0, 1e-3, 1.0]).double(), (torch.arange(200) % 70 == 0).long()
    mixture = fit_mixture(draw_normal(200, 3) * sds + 20 * labels[:, None], 140, labels)
    light = mixture.log_weights.argmin()
    assert (mixture.means[light] - 20).abs().max() < 3 and (mixture.roots[light].diag() / sds).log().abs().max() < 0.5


def test_mixture_fit_is_invariant_to_column_scales():
    labels, scales = (torch.arange(200) % 2).long(), torch.tensor([1e-12, 1e12], dtype=torch.float64)
    points = draw_normal(200, 2) + 20 * labels[:, None]
    config = MixtureConfig(max_components=2)
    expected, actual = (fit_mixture(rows, 140, labels, config) for rows in (points, points * scales))
    torch.testing.assert_close(actual.roots / scales[:, None], expected.roots)


@pytest.mark.parametrize("bounded", [False, True])
def test_polynomial_map_straightens_ridge_and_is_bijective(bounded):
    along, across = draw_normal(400, 2).T
    if bounded:
        points = torch.stack(
            [torch.special.ndtri(0.1 + 0.8 * torch.special.ndtr(along) ** 2 + 1e-6 * across), along], 1
        )
    else:
        points = torch.stack([0.3 * along, (0.3 * along) ** 2 + 1e-6 * across], dim=1)
    fitted = fit_polynomial_map(points, 300)
    latent, log_det = fitted.forward(points)
    assert fitted.quantiles == bounded and latent[:, 1].std() < 2e-6
    torch.testing.assert_close(fitted.inverse(latent), (points, -log_det))
    jacobian = torch.autograd.functional.jacobian(lambda x: fitted.forward(x[None])[0][0], points[0])
    assert jacobian.slogdet()[1] == pytest.approx(float(log_det[0]), abs=1e-6)


def test_monomials_are_sorted_by_degree():
    point = torch.tensor([[2.0, 3.0]])
    assert compute_monomials(point, 2).tolist() == [[1, 2, 3, 4, 6, 9]]
    assert compute_monomials(point, 3, cost=2).tolist() == [[1, 2, 3, 4, 6, 8]]


def test_rows_are_chosen_by_their_weights():
    log_weights = torch.tensor([0.105, 0.0, 0.6, math.nan, 0.295]).double().log()
    counts = resample_systematically(log_weights, 100, generator := torch.Generator().manual_seed(0)).bincount()
    assert ((counts - torch.tensor([10.5, 0, 60, 0, 29.5])).abs() < 1).all()
    counts = draw_categorical(log_weights[[0, 2, 4]].expand(10_000, -1), generator).bincount()
    assert stats.chisquare(counts, [1050, 6000, 2950]).pvalue > 1e-3
