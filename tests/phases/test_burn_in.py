import pytest
import torch

from faki.flows import Identity
from faki.numerics.devices import read_back
from faki.phases.mcmc.burn_in import BurnIn
from faki.phases.mcmc.config import MCMCConfig
from faki.phases.mcmc.state import DriftTest, LogDensities, MCMCState, ProposalData
from faki.phases.protocol import Context
from faki.sampling.shear import OutputShear
from faki.state.ensemble import Ensemble


@pytest.mark.parametrize(
    ("test_start", "shift", "is_settled"), [(0, 0.25, True), (20, 0.0, True), (20, 0.25, False), (0, 0.6, False)]
)
def test_slight_drift_along_ridge_counts_after_earlier_drift(test_start, shift, is_settled):
    """The later members are a permutation of the earlier ones, so the `shift`, in sds, is their only drift."""
    generator = torch.Generator().manual_seed(0)
    earlier = torch.randn(200, 30, generator=generator, dtype=torch.float64)
    earlier /= earlier.std(0)
    rows, ridge = torch.randperm(200, generator=generator), torch.eye(30, 1, dtype=torch.float64)
    members, log_target = earlier[rows] + shift * ridge.T, -earlier.square().sum(1) / 2
    shear = OutputShear(members[0], ridge, members[:4], 3)
    state = MCMCState(
        start=earlier,
        sweep_count=40,
        drift_test=DriftTest(torch.cat([earlier, log_target[:, None]], 1), test_start),
        proposal_data=ProposalData((members,), (40,), 0, False, shear=shear),
    )
    burn_in = BurnIn(
        MCMCConfig(flow=Identity(), moves=1, refine="auto", draw_count=200),
        state,
        Ensemble(members=members, observed=torch.ones(1, dtype=torch.bool), beta=1.0, is_final=True),
        LogDensities(log_target[rows], torch.zeros_like(log_target)),
        Context(0, generator, lambda *arguments: generator, None, (), None),
    )
    assert burn_in.review_round(read_back(burn_in.collect_statistics()), 0.0).state.is_settled == is_settled
