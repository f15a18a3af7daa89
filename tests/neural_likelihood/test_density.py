"""The parts of a simulator's learnt density."""

from dataclasses import dataclass, replace

import pytest
import torch

from faki.networks.dense import split_folds
from faki.neural_likelihood import audit, density
from faki.neural_likelihood.audit import has_model_changed
from faki.neural_likelihood.flow import ConditionalFlow
from faki.neural_likelihood.standardisation import (
    find_unreachable_outputs,
    learn_summaries,
    resolve_ties,
    select_outputs,
)

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))]


def make_generator(seed=0):
    return torch.Generator().manual_seed(seed)


def draw_normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=make_generator(seed))


def build_outcomes(points):
    rounds = torch.arange(len(points), device=points.device) // 300
    return audit.Outcomes(points, points[:, 0].isfinite(), torch.ones_like(points[:, 0]), rounds)


@dataclass
class UnitNoise:
    """Stands for a learnt density: the data are the parameters plus standard normal noise."""

    observed: torch.Tensor

    def inputs(self, points):
        return points

    def compute_log_densities(self, inputs, values):
        return -(values - inputs).square().sum(-1).expand(4, -1) / 2

    def compute_log_likelihoods(self, points):
        return self.compute_log_densities(points[None], self.observed)

    def compute_normal_scores(self, inputs, values, generator):
        return values - inputs


def build_fit(points, values, y=0.0, reused=0):
    learnt, held_out = UnitNoise(0 * points[0] + torch.as_tensor(y)), split_folds(len(points), 4, 10, points.device)[1]
    return density.Fit(learnt, points, values, held_out, reused)


def run_audit(fit, outcomes=None):
    draws = draw_normal(2000, fit.inputs.shape[1], seed=5) / 2
    return audit.audit(fit, draws, outcomes or build_outcomes(fit.inputs), make_generator())


@torch.no_grad()
def test_flow_with_any_weights_sums_to_one_and_has_standard_normal_scores():
    flow = ConditionalFlow(1, 2, 1, make_generator())
    for weights in flow.layers.parameters():
        weights += 0.05 * torch.randn(weights.shape, generator=make_generator(1))
    number, count = torch.cartesian_prod(torch.linspace(-25, 25, 1001), torch.arange(-1.0, 3)).T
    below, above = torch.where(count == -1, -1e3, -0.5), torch.where(count == 2, 1e3, 0.5)
    arguments = torch.stack([number, count, below, above])[None], torch.ones(1, 1, len(count))
    masses = flow.log_prob(*arguments).exp().double() * 0.05
    torch.testing.assert_close(masses.sum(1), torch.ones(4).double(), atol=2e-3, rtol=0)
    levels = (torch.arange(10).double() + 0.5) / 10
    uniform = torch.special.ndtr(
        torch.stack([flow.compute_normal_scores(*arguments, u.expand(1, len(count))) for u in levels])
    )
    for values, exact in ((uniform, 1 / 2), (uniform.square(), 1 / 3), (uniform.prod(2, keepdim=True), 1 / 4)):
        assert ((values.mean(0) * masses[:, None]).sum(2) - exact).abs().max() < 3e-3


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_output_classification_is_unit_invariant(unit):
    a, b = draw_normal(2, 200)
    counts = torch.poisson(b.exp(), make_generator())
    outputs = torch.stack([counts, unit * a, 0 * a + 3, unit * b.exp(), unit * (2 * a - b.exp() + 1)], dim=1)
    selected, discrete_count = select_outputs(torch.cat([outputs, outputs[:1]]))
    expected = torch.stack([outputs[:, 1], outputs[:, 3].log(), outputs[:, 0].sqrt()], dim=1)
    assert torch.equal(selected[:-1], expected) and discrete_count == 1


def test_rare_value_that_data_share_gets_probability():
    floored, holed = draw_normal(2, 1000)
    outputs = torch.stack([floored.clamp(min=-2.0), holed * (holed.abs() > 0.03)], dim=1)
    assert select_outputs(torch.vstack(resolve_ties(outputs, outputs.new_tensor([0.5, 0.5]))))[1] == 0
    tied, y = resolve_ties(outputs, outputs.new_tensor([-2.0, 0.0]))
    assert select_outputs(torch.vstack([tied, y]))[1] == 2 and y.tolist() == [-2, 1]
    torch.testing.assert_close(tied, torch.stack([outputs[:, 0], (outputs[:, 1] == 0).double()], dim=1))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_rounded_data_match_repeated_value(unit):
    thirds = (torch.arange(40).double() % 4)[:, None] / 3
    outputs = unit * (thirds * (1 + 1e-15 * draw_normal(40, 1))).expand(-1, 2)
    tied, y = resolve_ties(outputs, unit * outputs.new_tensor([0.333, 0.4]))
    assert (tied == y).sum(0).tolist() == [10, 0] and len(tied.unique()) == 4


@pytest.mark.parametrize(("total", "constant", "missed"), [(1.0, 3.0, []), (1.001, 3.1, [3]), (1.5, 3.0, [2])])
def test_data_must_satisfy_exact_relations_of_runs(total, constant, missed):
    a, b = draw_normal(2, 200)
    outputs = torch.stack([a, b, a + b, 0 * a + 3], dim=1)
    assert (
        find_unreachable_outputs(outputs, a.new_tensor([0.5, 0.5, total, constant]), True).nonzero().flatten().tolist()
        == missed
    )


def test_count_data_must_be_integers():
    outputs = (3 * draw_normal(200, 3)).round()
    assert find_unreachable_outputs(outputs, outputs.new_tensor([0.5, 99.0, 1 + 1e-7]), True).tolist() == [
        True,
        False,
        False,
    ]


def test_summaries_of_identical_outputs_are_uncorrelated_with_parameters():
    points = draw_normal(700, 2)
    outputs = torch.poisson(5 * (points[:, :1] - 1).clamp(min=0).expand(-1, 10), make_generator())
    silent = points[:, 0] < 1
    summaries = learn_summaries(points, outputs, torch.arange(700), make_generator(2))
    assert torch.cat([summaries, points], dim=1)[silent].T.corrcoef()[:2, 2:].abs().max() < 4 / silent.sum() ** 0.5


def test_summaries_recover_mean_scale_and_magnitude_without_leakage():
    points = draw_normal(700, 4)
    outputs = points[:, :1] + (points[:, 1:2] / 2).exp() * draw_normal(700, 120, seed=1)
    outputs[:, :20] += 2 * points[:, 2:3].abs()
    summaries = learn_summaries(points, outputs, torch.arange(700), make_generator(2))
    expected = torch.cat([points[:, :2], points[:, 2:3].abs(), points[:, 3:]], dim=1)
    correlations = torch.cat([summaries, expected], dim=1).T.corrcoef().diagonal(4)
    # Fitted without leaving runs out, the last would be 0.4.
    assert (correlations[:3] > 0.9).all() and correlations[3].abs() < 4 / 700**0.5


@pytest.mark.parametrize(("shift", "width", "wrong"), [(0, 1, False), (0.5, 1, True), (0, 0.7, True), (0, 1.5, True)])
def test_miscalibration_detects_wrong_density(shift, width, wrong):
    points = 3 * draw_normal(4, 250, 1)
    data = points + draw_normal(4, 250, 1, seed=1)
    scores = -((data - points.mT - shift) / width).square() / 2
    assert (audit._measure_miscalibration(scores.softmax(2), points, make_generator()) > 0.1) == wrong


@pytest.mark.parametrize(
    ("signal", "growth", "variance"), [(0.0, 0.0, 0.0), (0.8, 0.0, 0.8**2 / 2), (0.0, 0.4, 0.4**2)]
)
def test_oscillating_mean_or_scale_is_reported_as_unexplained(signal, growth, variance):
    points = draw_normal(3000, 1)
    ripple = (40 * points).sin()
    report = run_audit(
        build_fit(points, points + signal * ripple + (growth * ripple).exp() * draw_normal(3000, 1, seed=1))
    )
    assert variance / 2 <= report.unexplained <= 1.5 * variance and report.passed == (variance == 0)


@pytest.mark.parametrize("learnt", [True, False])
def test_unmodelled_failure_regions_are_detected(learnt):
    points = draw_normal(5000, 1)
    success_rates = torch.where((4 * points[:, 0]).sin() > 0, 0.25, 1.0).double()
    succeeded = torch.bernoulli(success_rates, generator=make_generator(2)).bool()
    outcomes = build_outcomes(points)._replace(
        succeeded=succeeded, success_rates=success_rates if learnt else success_rates**0
    )
    report = run_audit(build_fit(points[succeeded], (points + draw_normal(5000, 1, seed=1))[succeeded]), outcomes)
    assert report.failures == pytest.approx(0 if learnt else (0.375 / 0.625) ** 2, abs=0.1) and report.passed == learnt


@pytest.mark.parametrize("shifts", [[0.0] * 10, [0.0] * 9 + [0.7], [0.0] * 6 + [0.35] * 4, [0.5, -0.5] * 5])
def test_drift_between_rounds_is_detected(shifts):
    points, shifts = draw_normal(3000, 1) / 2, torch.tensor(shifts).repeat_interleave(300)[:, None]
    report = run_audit(build_fit(points, points + shifts - shifts.mean() + draw_normal(3000, 1, seed=1)))
    assert report.drift <= shifts.max() - shifts.min() and (report.excess["drift"] > 1) == bool(shifts.any())


@pytest.mark.parametrize("gain", [0.03, 0.1])
def test_overfitting_is_detected(gain):
    class Memorising(UnitNoise):
        def compute_log_densities(self, inputs, values):
            unseen = (inputs[..., :1] == points[plain.held_out].mT).any(2)
            return super().compute_log_densities(inputs, values) - gain * unseen * (len(inputs) == 1)

    points = draw_normal(3000, 1)
    plain = build_fit(points, points + draw_normal(3000, 1, seed=1))
    report = run_audit(replace(plain, density=Memorising(plain.density.observed)))
    assert report.optimism == pytest.approx(gain) and report.passed == (gain < 0.25**2)


@pytest.mark.parametrize(
    ("size", "reused", "minimum", "maximum"), [(1, 0, 380, 400), (1, 500, 190, 200), (30, 0, 0, 20)]
)
def test_neither_reused_runs_nor_posteriors_on_one_run_count_as_tests(size, reused, minimum, maximum):
    points = 1.4 * draw_normal(1000, size)
    assert (
        minimum
        <= run_audit(build_fit(points, points + draw_normal(1000, size, seed=1), reused=reused)).held_out
        <= maximum
    )


@pytest.mark.parametrize(("y", "atypical"), [([1.0, -1.0], False), ([5.0, 0.0], True)])
def test_data_far_from_what_draws_give_are_atypical(y, atypical):
    points = draw_normal(1000, 2)
    assert run_audit(build_fit(points, points + draw_normal(1000, 2, seed=1), y)).atypical == atypical


@pytest.mark.parametrize(("shift", "width"), [(0.0, 1.0), (0.7, 1.0), (0.0, 2.0)])
def test_new_runs_are_compared_with_reused_ones_beside_them(shift, width):
    points, noise = draw_normal(2300, 2), draw_normal(2300, 2, seed=1)
    points[2000:] = 0.5 + points[2000:] / 2
    noise[2000:, 0] = shift + width * noise[2000:, 0]
    fit = build_fit(points, 2 * points + noise, reused=2000)  # a density that is wrong for both is no change
    assert has_model_changed(fit, make_generator()) == ((shift, width) != (0, 1))


def test_disagreement_is_shift_between_flows_posteriors():
    draws = draw_normal(4000, 1)
    log_likelihoods = torch.tensor([[0.2], [-0.2]]) * draws.T
    assert audit._measure_disagreement(log_likelihoods, draws) == pytest.approx(0.2, abs=0.05)


def test_draws_far_from_every_run_are_counted():
    draws = torch.cat([draw_normal(600, 2, seed=1), 20 + draw_normal(200, 2, seed=2)])
    assert audit._measure_unvisited_fraction(draws, draw_normal(500, 2)) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("size", [3, 40])
def test_learning_is_pure_and_stays_on_its_device(device, size):
    points = draw_normal(100, 2).to(device)
    outputs = (points[:, :1] + draw_normal(100, size, seed=1).to(device)).round()
    runs = density.Simulations(points, outputs, outputs[0], points, points[0] > 9, reused=50)
    state, results = torch.get_rng_state(), []
    for default in ("meta", device):
        generator = torch.Generator(device).manual_seed(0)
        with torch.inference_mode(), torch.device(default):
            fit = density.fit_density(runs, generator, density.DensityConfig(min_steps=-12), thorough=False)
            audit.audit(fit, points, build_outcomes(points), generator)
            assert (
                not has_model_changed(fit, generator)
                and not find_unreachable_outputs(*resolve_ties(outputs, outputs[0]), True).any()
            )
            results.append(fit.density.compute_log_likelihood(points))
    torch.testing.assert_close(*results)
    assert fit.density.summarised == (size == 40) and torch.equal(torch.get_rng_state(), state)
