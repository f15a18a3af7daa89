"""What `flow="nflows"` learns, what it leaves out, and its use by name. `test_maf.py` holds it to the contract."""

import numpy as np
import pytest
import torch
from nflows.transforms import MaskedAffineAutoregressiveTransform
from scipy import stats

import faki
from faki.flows import NAMED
from faki.flows.frames import Frame
from faki.flows.nflows_maf import NflowsMAF, _LeadingInputsLayer
from faki.phases.kalman import step

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

SEED = 0
QUICK = NflowsMAF(steps=10, trial_steps=40)


def make_generator(offset=0):
    return torch.Generator().manual_seed(SEED + offset)


def draw_normal(count, size, offset=0):
    return torch.randn(count, size, dtype=torch.float64, generator=make_generator(offset))


def map_to_parabola(u):
    return torch.stack([u[:, 0], u[:, 0] ** 2 + 0.1 * u[:, 1]], dim=1)


@pytest.fixture
def quick_by_name(monkeypatch):
    monkeypatch.setitem(NAMED, "nflows", QUICK)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_parabola_is_straightened_in_either_order(order):
    fitted = NflowsMAF(steps=200, trial_steps=60).fit(map_to_parabola(draw_normal(300, 2))[:, order], make_generator())
    draws = draw_normal(500, 2, 1)
    latent = fitted.forward(map_to_parabola(draws)[:, order])[0]
    # The signs are arbitrary. Whitening alone leaves an error near 0.5 across the parabola.
    assert (latent.abs() - draws.abs()).abs().median(0).values.max() < 0.25


def test_flow_is_linear_whitening_and_nflows_layer():
    fitted = QUICK.fit(map_to_parabola(draw_normal(300, 2)), make_generator())
    (_, frame), (_, layer) = fitted.layers
    assert isinstance(frame, Frame) and isinstance(layer, MaskedAffineAutoregressiveTransform)


def test_short_inverse_equals_that_of_nflows():
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(SEED)
        layer, latent = _LeadingInputsLayer(14, 8, 128).double(), draw_normal(20, 14)
        layer.autoregressive_net.final_layer.weight.normal_(std=0.03)
        torch.testing.assert_close(layer.inverse(latent), MaskedAffineAutoregressiveTransform.inverse(layer, latent))


def test_warm_start_keeps_what_was_learnt_with_few_steps():
    first = NflowsMAF(steps=200, trial_steps=60).fit(map_to_parabola(draw_normal(300, 2)), make_generator())
    members, draws = map_to_parabola(draw_normal(200, 2, 1)), draw_normal(500, 2, 2)
    brief = NflowsMAF(steps=2, trial_steps=2)
    latent = brief.with_warm_start(first.warm_start).fit(members, make_generator()).forward(map_to_parabola(draws))[0]
    cold = brief.fit(members, make_generator()).forward(map_to_parabola(draws))[0]
    assert torch.corrcoef(torch.stack([latent[:, 1], draws[:, 1]]))[0, 1].abs() > 0.4
    assert torch.corrcoef(torch.stack([cold[:, 1], draws[:, 1]]))[0, 1].abs() < 0.25


def test_fit_without_search_is_stored_map():
    members = map_to_parabola(draw_normal(300, 2))
    first = QUICK.fit(members, make_generator())
    restored = QUICK.with_warm_start(first.warm_start, search=False).fit(members[:100], make_generator())
    torch.testing.assert_close(restored.forward(members), first.forward(members))


def test_gaussian_members_fall_back_to_identity():
    fits = [QUICK.fit(draw_normal(100, 3, offset), make_generator()) for offset in range(4)]
    assert sum(fit.description == "identity: no gain on held-out members" for fit in fits) >= 3


def test_one_dimension_falls_back_to_identity():
    line = draw_normal(100, 1).exp()
    for members in (line, torch.cat([line, 2 * line], dim=1)):
        assert NflowsMAF().fit(members, make_generator()).description.startswith("identity")


@pytest.mark.usefixtures("quick_by_name")
@pytest.mark.parametrize(("flow", "expected"), [("nflows", 0), ("maf", 1)])
def test_moments_are_not_corrected(monkeypatch, flow, expected):
    calls = []
    monkeypatch.setattr(step, "match_weighted_moments", lambda _, shifted, *__: calls.append(1) or shifted)
    inversion = faki.FAKI(lambda x: x[:, :1], 1.0, flow=flow, schedule=1, seed=SEED, progress=False)
    result = inversion.fit(map_to_parabola(draw_normal(300, 2)), [0.5])
    assert not result.history[0].flow.startswith("identity") and len(calls) == expected


@pytest.mark.usefixtures("quick_by_name")
def test_run_with_sweeps_resumes_by_name_from_every_round(tmp_path):
    def forward(x):
        x = np.asarray(x)
        return np.c_[x[:, 1] - x[:, 0] ** 2, x[:, 0]]

    members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(300, SEED)
    inversion = faki.FAKI(forward, [0.01, 1.0], flow="nflows", refine=2, seed=SEED, progress=False)
    run = inversion.start(members, [0.0, 0.0])
    while not run.done:
        run.save(tmp_path / "run.faki")
        run = faki.load(tmp_path / "run.faki")
        run.tell(forward(run.ask()))
    straight = inversion.fit(members, [0.0, 0.0])
    np.testing.assert_array_equal(run.result().samples, straight.samples)
    assert any("neural MAF" in (record.flow or "") for record in straight.history)
