"""The search for modes and plateaus that the samples have not seen, against exact answers."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import special, stats

import faki
from experiments.mcmc.hard import compute_mode_weights
from experiments.problems import families
from faki.emulators.inputs import InputSpace
from faki.emulators.symmetries import SymmetryConfig, compute_images, list_symmetries
from tests.findings import get_findings_by_code
from tests.phases.configs import override_config

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

TIMES, CENTRES = np.linspace(0, 10, 40), np.array([2.0, 5, 8])
ORDERS = list(itertools.permutations(range(3)))
SYMMETRY = SymmetryConfig()
POSITIONS = faki.Prior({"position": stats.uniform(np.zeros(3), 10)})


def test_permuted_modes_have_correct_weights():
    def peaks(x):
        return (np.c_[[1, 0.95, 0.9]] * np.exp(-0.5 * ((TIMES - x[:, :, None]) / 0.7) ** 2)).sum(1)

    y = peaks(CENTRES[None])[0] + 0.05 * np.random.default_rng(5).normal(size=40)
    axis, step = np.linspace(-0.15, 0.15, 20, retstep=True)
    cube = np.array(list(itertools.product(axis, repeat=3)))
    masses = [special.logsumexp(stats.norm.logpdf(y, peaks(CENTRES[[*o]] + cube), 0.05).sum(1)) for o in ORDERS]
    result = faki.FAKI(peaks, 0.05**2, emulator="auto", seed=0, draws=1000).fit(POSITIONS.sample(50, seed=0), y)
    ranks = result.samples.argsort(1).argsort(1)
    np.testing.assert_allclose([(ranks == o).all(1).mean() for o in ORDERS], special.softmax(masses), atol=0.03)
    assert result.log_evidence == pytest.approx(special.logsumexp(masses) + 3 * np.log(step / 10), abs=0.2)


def build_one_sided_problem(model, **settings):
    """The members are drawn where x > −1.9, as they would often be by chance. The far mode is the near one's image."""
    prior = faki.Prior({"x": stats.norm()})
    members = next(draws for seed in range(99) if (draws := prior.sample(30, seed=seed)).values.min() > -1.9)
    return faki.FAKI(model, 0.05**2, seed=0, **settings), members, [2.2, 4.4]


def predict_mirrored(x):
    return np.where(x > -1.95, x, -x) * [1, 2]


@pytest.mark.parametrize(
    "settings", [{"emulator": "auto"}, {"refine": "auto", "draws": 300}], ids=["emulator", "sweeps"]
)
def test_unseen_mirror_mode_gets_half_mass(settings):
    inversion, members, y = build_one_sided_problem(predict_mirrored, **settings)
    result = inversion.fit(members, y)
    assert (result.samples < 0).mean() == pytest.approx(0.5, abs=0.25)
    np.testing.assert_allclose(np.abs(result.samples).mean(), 2.2, atol=0.02)


def test_missing_mode_is_reported_and_widens_evidence_error(monkeypatch):
    override_config(monkeypatch, "emulator_search", max_revisions=0)
    inversion, members, y = build_one_sided_problem(predict_mirrored, emulator="auto", draws=300)
    result = inversion.fit(members, y)
    assert (result.samples > 0).all() and result.verdict != "reliable" and result.error is None
    assert "missing_mode" in get_findings_by_code(result) and result.diagnostics["search"]["missing"] == pytest.approx(
        0.5, abs=0.1
    )
    assert result.evidence["emulator_error"] == pytest.approx(np.log(2), abs=0.2)


def test_search_resumes_bitwise_and_cap_is_reported(tmp_path):
    inversion, members, y = build_one_sided_problem(predict_mirrored, emulator="auto", draws=300)
    run, partial = inversion.start(members, y), None
    while not run.done:
        run.tell(predict_mirrored(run.ask()))
        run.save(tmp_path / "run")
        run = faki.load(tmp_path / "run")
        if partial is None and (partial := run.result()).history[-1].kind != "search":
            partial = None
    np.testing.assert_array_equal(run.result().samples, inversion.fit(members, y).samples)
    capped = build_one_sided_problem(
        predict_mirrored, emulator="auto", draws=300, max_evaluations=partial.n_evaluations
    )[0].fit(members, y)
    assert capped.verdict == "approximate" and "other modes" in get_findings_by_code(capped)["cap"].seen
    assert capped.evidence["emulator_error"] > 0.5


@dataclass
class MedianLine:
    """An emulator of one parameter that ignores outliers, and claims to have no error."""

    intercept: object = None
    slope: object = None
    memory = None

    def fit(self, training, previous, generator):
        slope = (training.targets.diff(dim=0) / training.inputs.diff(dim=0)).median(0).values
        return MedianLine((training.targets - training.inputs * slope).median(0).values, slope)

    def predict(self, inputs):
        return self.intercept + inputs * self.slope, inputs.new_ones(len(inputs))

    def held_out(self):
        return torch.arange(30), self.slope.new_zeros((30, len(self.slope))), self.slope.new_ones(30)


def test_mode_that_only_a_late_run_has_visited_is_found(monkeypatch):
    def model(x):
        return np.where(abs(x + 0.9) < 0.1, x + 2.4, x) * [1, 2]

    override_config(monkeypatch, "emulator_search", max_revisions=0)
    members, points = faki.Prior({"x": stats.norm()}).sample(30, seed=0), np.r_[np.linspace(0, 2.5, 60), -0.9][:, None]
    inversion = faki.FAKI(model, 0.05**2, emulator=MedianLine(), seed=0, draws=300)
    result = inversion.fit(members, [1.5, 3.0], reuse=(points, model(points)))
    expected = special.expit((1.5**2 - 0.9**2) / 2)
    assert "missing_mode" in get_findings_by_code(result) and result.verdict != "reliable"
    assert result.diagnostics["search"]["missing"] == pytest.approx(expected, abs=0.05)


def test_failed_runs_at_images_do_not_raise():
    inversion, members, y = build_one_sided_problem(lambda x: np.where(x > -1.95, x, np.nan) * [1, 2], emulator="auto")
    result = inversion.fit(members, y)
    assert any(record.failed for record in result.history if record.kind == "search")
    assert (result.samples > 0).all() and "missing_mode" not in get_findings_by_code(result)


def test_linear_model_needs_no_search_runs():
    matrix = np.random.default_rng(0).normal(size=(4, 9))
    members = faki.Prior({"k": stats.norm(np.zeros(4))}).sample(30, seed=0)
    result = faki.FAKI(lambda x: x @ matrix, 0.01, emulator="auto", seed=0, draws=300).fit(members, matrix.sum(0))
    assert result.verdict == "reliable" and result.diagnostics["search"]["runs"] == 0


def predict_overflow(x):
    return np.maximum(x[:, :1] - x[:, 1:], 0) * [1, 2, 3]


LOADS = faki.Prior({"load": stats.norm(0, 1), "threshold": stats.norm(3.5, 1)})


def test_mass_beyond_plateau_is_found():
    y, gaps = 0.11 * np.array([1, 2, 3]), np.linspace(-14, 7, 20_001)
    weights = stats.norm.pdf(gaps, -3.5, 2**0.5) * stats.norm.pdf(y, predict_overflow(np.c_[gaps, 0 * gaps]), 0.1).prod(
        1
    )
    members = next(
        draws for seed in range(99) if not predict_overflow((draws := LOADS.sample(30, seed=seed)).values).any()
    )
    result = faki.FAKI(predict_overflow, 0.01, emulator="auto", seed=0, draws=500, max_evaluations=400).fit(members, y)
    assert predict_overflow(result.samples).any(1).mean() == pytest.approx(
        weights[gaps > 0].sum() / weights.sum(), abs=0.3
    )


@pytest.mark.parametrize("prior", [stats.norm(), stats.bernoulli(0.01)], ids=["threshold", "switch"])
@pytest.mark.parametrize("seed", [0, 8])
def test_sweeps_reach_dominant_mode_with_small_prior_mass(prior, seed):
    tilt, edge = 0.6 * np.linspace(-0.5, 0.5, 30), prior.ppf(0.99)
    members = faki.Prior({"a": prior, "level": stats.norm()}).sample(40, seed=seed)
    inversion = faki.FAKI(lambda x: x[:, 1:] + (x[:, :1] > edge) * tilt, 0.01, refine="auto", seed=seed)
    assert (inversion.fit(members, tilt + 0.1 * np.random.default_rng(0).normal(size=30)).samples[:, 0] > edge).all()


def test_mode_lost_in_resampling_is_recovered():
    """With 64 members in ten dimensions, resampling loses two of the four modes."""
    problem = families.build_multimodal_problem(4, 10, 21)
    inversion = faki.FAKI(problem.forward, 1.0, moves=1, refine="auto", seed=21)
    result = inversion.fit(problem.prior.sample(64, seed=21), problem.y)
    actual, expected = (compute_mode_weights(problem, rows, 4) for rows in (result.samples, problem.reference))
    assert (actual > 0).all() and np.abs(actual - expected).max() < 4 * (0.25 / 320) ** 0.5


def test_images_act_on_transformed_parameters():
    prior = faki.Prior.from_transform(lambda z: 3 * z + 0.8, 1)
    problem = faki.FAKI(None, 1.0).start(prior.sample(10, seed=0), [0.0])._problem
    space, point = InputSpace.build(problem.coordinates, problem.initial, 0, None), torch.ones(1, dtype=torch.float64)
    points, allowed = compute_images(SYMMETRY, space, point, list_symmetries(SYMMETRY, space, point))
    np.testing.assert_allclose(3 * points[allowed] + 0.8, [[-3.8]], atol=0.01)


@pytest.mark.parametrize("settings", [{}, {"refine": "auto"}, {"emulator": "auto", "draws": 300}], ids=str)
def test_constant_model_is_reported(settings):
    inversion = faki.FAKI(lambda x: np.ones((len(x), 3)), 0.01, seed=0, **settings)
    result = inversion.fit(LOADS.sample(50, seed=0), [1, 1.1, 1.5])
    assert (
        "constant_model" in get_findings_by_code(result)
        and "uninformed" not in get_findings_by_code(result)
        and result.verdict != "reliable"
    )
    assert ("plateau" in get_findings_by_code(result)) == bool(settings)


def test_symmetries_are_limited_by_prior():
    prior = faki.Prior({"a": stats.norm(), "p": stats.uniform(10, 5), "b": stats.norm(), "q": stats.uniform(10, 5)})
    problem = faki.FAKI(None, 1.0).start(prior.sample(10, seed=0), [0.0])._problem
    space, values = InputSpace.build(problem.coordinates, problem.initial, 0, None), torch.tensor([[1.0, 11, 2, 12]])
    point = problem.coordinates.invert_parameters(values.double())[0]
    points, allowed = compute_images(SYMMETRY, space, point, list_symmetries(SYMMETRY, space, point))
    actual = {tuple(row) for row in problem.coordinates.to_parameters(points[allowed]).round().tolist()}
    signs = {(-1, 11, 2, 12), (1, 11, -2, 12), (-1, 11, -2, 12)}
    assert actual == signs | {(2, 11, 1, 12), (1, 12, 2, 11), (2, 12, 1, 11)}
