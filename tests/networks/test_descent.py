"""The shared training loop, against least squares."""

import torch

from experiments.speed.imitation import imitate
from faki.networks.dense import DenseLayers, LayerShape, split_folds
from faki.networks.descent import TrainingConfig, enable_autograd, iterate_minibatches, train_network


def make_generator(seed=0):
    return torch.Generator().manual_seed(seed)


def test_batch_of_networks_finds_each_least_squares_fit():
    inputs, targets = (
        torch.randn(2, 3, 200, generator=make_generator()),
        torch.randn(2, 1, 200, generator=make_generator(1)),
    )
    with torch.inference_mode(), enable_autograd():
        layers = DenseLayers({"only": LayerShape(3, 1)}, 2, make_generator())

        def loss(_=None):
            return (layers()["only"](inputs) - targets).square().mean((1, 2))

        train_network([layers.weights], loss, loss, TrainingConfig(steps=200, rate=0.1, clip=1.0))
    exact = torch.linalg.lstsq(torch.cat([inputs, torch.ones_like(targets)], dim=1).mT, targets.mT).solution
    torch.testing.assert_close(layers.weights.detach(), exact[..., 0], atol=2e-3, rtol=0)


def test_each_network_keeps_its_best_weights_and_stops_early():
    weights, best, calls = torch.zeros(2, 1, requires_grad=True), torch.tensor([0.3, 0.7]), []

    def loss(_):
        calls.append(None)
        return -weights[:, 0]

    plan = TrainingConfig(steps=1000, rate=0.01, anneal=False, check_every=1, max_stalled_steps=20)
    with imitate() as gpu:
        weights, goal = weights.detach().cuda().requires_grad_(), best.cuda()
        train_network([weights], loss, lambda: (weights[:, 0] - goal).abs(), plan)
    torch.testing.assert_close(weights.detach()[:, 0], best, atol=0.006, rtol=0)
    assert 90 <= len(calls) <= 100 and 0 < gpu.waits.total() <= len(calls) / 10


def test_later_weights_within_loss_tolerance_are_kept():
    weights = torch.zeros(1, 1, requires_grad=True)
    plan = TrainingConfig(steps=100, rate=0.01, anneal=False, check_every=1, loss_tolerance=0.2)
    train_network([weights], lambda _: -weights[:, 0], lambda: (weights[:, 0] - 0.3).abs(), plan)
    assert 0.485 < weights.item() < 0.505


def test_nonfinite_gradient_affects_only_its_network():
    weights = torch.tensor([[-1.0], [4.0]], requires_grad=True)
    train_network(
        [weights], lambda _: weights.sqrt()[:, 0], lambda: weights[:, 0], TrainingConfig(steps=30, rate=0.1, clip=1.0)
    )
    assert weights[0] == -1 and 0 < weights[1] < 3.5


def test_no_network_ever_trains_on_row_that_it_later_holds_out():
    cpu = torch.device("cpu")
    (training, _), (later, held_out) = split_folds(47, 4, 10, cpu), split_folds(133, 4, 10, cpu)
    assert held_out.shape == (4, 13)
    for k in range(4):
        assert not torch.isin(held_out[k], torch.cat([training[k], later[k]])).any()
    batches = iterate_minibatches(training, 14, make_generator())
    assert torch.equal(torch.cat([next(batches) for _ in range(3)], dim=1).sort().values, training)
