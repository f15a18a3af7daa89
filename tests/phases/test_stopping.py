"""When training stalls, and how the final draws change the error that was estimated before them."""

from types import SimpleNamespace

import pytest
import torch

from faki.emulators.sampler import FinalDraws
from faki.phases.emulation.config import EmulationConfig
from faki.phases.emulation.state import EmulationState, Validation
from faki.phases.emulation.stopping import assess_final_draws, is_stalled
from faki.sampling.convergence import Mixing, measure_disagreement
from faki.sampling.metropolis import Particles
from tests.sampling.harness import draw_normal


@pytest.mark.parametrize(("robust_error", "expected_count"), [(2.0, 4), (0.1, 8)])
def test_stall_takes_longer_if_only_probes_are_mispredicted(robust_error, expected_count):
    target = SimpleNamespace(prior_members=torch.zeros(50, 5), member_count=50)
    inputs = SimpleNamespace(config=EmulationConfig(), target=target)
    result = Validation(error=2.0, robust_error=robust_error, surprise=2.0, max_log_likelihood=0.0)
    states = (EmulationState().replace_validation(results=(result,) * (1 + count)) for count in range(10))
    assert [is_stalled(inputs, state) for state in states].index(True) == expected_count


def assess_error(shift=0.0, evidence_gain=0.0):
    first, second = draw_normal(2000, 3), draw_normal(2000, 3, seed=1) + shift
    mixing = Mixing(True, measure_disagreement(first, second))
    populations = [Particles(points, points[:, 0]) for points in (first, second)]
    final = FinalDraws(torch.cat([first, second]), (evidence_gain, 0.01), mixing, 0.0, populations)
    state = EmulationState(error=0.01).replace_exploration(log_evidence=(0.0, 0.01))
    inputs, space = SimpleNamespace(config=EmulationConfig()), SimpleNamespace(is_searchable=True)
    return assess_final_draws(inputs, state, final, space).error


def test_error_includes_half_of_shift_between_populations():
    assert assess_error() < 0.05
    assert assess_error(shift=1.0) == pytest.approx(0.5, abs=0.1)


def test_error_is_unknown_if_final_draws_find_new_mass():
    assert assess_error(evidence_gain=2.0) is None
