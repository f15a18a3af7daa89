import pytest
import torch

from faki.flows import MAF, Identity
from faki.flows.periodic import AngleRotation, PeriodicFlow


def sample_across_branch_cut():
    normal = torch.randn(300, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return torch.stack([torch.special.ndtri((0.01 + 0.03 * normal[:, 0]) % 1), normal[:, 0] ** 2 + normal[:, 1]], 1)


def test_rotation_unwraps_members_and_preserves_standard_normal():
    members = sample_across_branch_cut().requires_grad_()
    turn = AngleRotation.fit(members.detach(), [0])
    turned, log_det = turn.forward(members)
    assert members[:, 0].std() > 1.5 and turned[:, 0].abs().max() < 0.4
    torch.testing.assert_close(log_det, torch.autograd.grad(turned[:, 0].sum(), members)[0][:, 0].log())
    torch.testing.assert_close(log_det - turned.square().sum(1) / 2, -members.square().sum(1) / 2)
    torch.testing.assert_close(turn.inverse(turned), (members, -log_det))


@pytest.mark.parametrize("flow", [Identity(), MAF()])
def test_periodic_flow_is_invertible_and_keeps_guard(flow):
    members = sample_across_branch_cut()
    fitted = PeriodicFlow(flow, [0]).fit(members, torch.Generator().manual_seed(0))
    latent, log_det = fitted.forward(members)
    torch.testing.assert_close(fitted.inverse(latent), (members, -log_det))
    guarded, count = fitted.guarded_inverse(latent)
    torch.testing.assert_close(guarded, members)
    assert count == (0 if isinstance(flow, MAF) else None)
    if isinstance(flow, MAF):
        assert "nonlinear" in fitted.description and fitted.warm_start["order"] == [0, 1]
