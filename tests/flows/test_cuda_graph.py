"""Training by a replayed CUDA graph agrees with eager training."""

import contextlib
import copy
from types import SimpleNamespace

import pytest
import torch

from faki.flows.nflows_maf import NflowsMAF
from faki.flows.training import compute_gains, compute_losses
from faki.networks import replay
from faki.networks.descent import TrainingConfig, enable_autograd

requires_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def make_generator(device, seed=0):
    return torch.Generator(device).manual_seed(seed)


def sample_parabola(count, device, seed=0):
    draws = torch.randn(count, 3, dtype=torch.float64, generator=make_generator(device, seed), device=device)
    return torch.stack([draws[:, 0], (draws[:, 0] ** 2 - 1 + 0.3 * draws[:, 1]) / 1.45, draws[:, 2]], dim=1)


def build_layer(device, seed):
    layer = NflowsMAF()._build_layer(3, torch.device(device))
    layer.reset_weights(make_generator(device, seed))
    return layer


def train_layer(device, seed, steps, graph_key):
    layer, data = build_layer(device, seed), sample_parabola(300, device, seed).float()
    plan = TrainingConfig(steps=steps, rate=0.01, clip=5.0)
    with enable_autograd():
        replay.train_on_batches(layer, compute_losses, data, 128, plan, make_generator(device, seed), graph_key)
    return layer, data


@requires_cuda
def test_graph_matches_eager_weights_and_is_captured_once(monkeypatch):
    captures, graph_class = [], replay._TrainingGraph
    monkeypatch.setattr(replay, "_TrainingGraph", lambda *args: captures.append(1) or graph_class(*args))
    graph_key = object()
    for seed, steps in ((0, 40), (1, 27)):  # the second has new weights and data, and a padded last block
        (eager, data), (graphed, _) = (train_layer("cuda", seed, steps, key) for key in (None, graph_key))
        assert compute_gains(eager, data).mean() > 0.1
        torch.testing.assert_close(replay.get_weights(graphed), replay.get_weights(eager), rtol=0, atol=2e-3)
    assert len(captures) == 1


@requires_cuda
@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.inference_mode])
def test_warm_started_fits_match_eager_and_repeat_exactly(mode):
    def fit_twice(use_cuda_graph):
        flow, warm_start = NflowsMAF(steps=60, trial_steps=60, use_cuda_graph=use_cuda_graph), None
        for seed in (0, 1):
            fitted = flow.with_warm_start(warm_start).fit(sample_parabola(400, "cuda", seed), make_generator("cuda"))
            warm_start = fitted.warm_start
        assert fitted.description.startswith("neural MAF")
        latent, log_det = fitted.forward(sample_parabola(1000, "cuda", 2))
        return log_det - latent.square().sum(1) / 2

    with mode():
        graphed, repeated, eager = fit_twice(True), fit_twice(True), fit_twice(False)
    assert torch.equal(graphed, repeated)
    assert (graphed - eager).abs().median() < 0.1


def test_static_buffers_and_state_reset_match_eager_on_host(monkeypatch):
    """The CUDA calls are replaced, and a replay runs the captured steps again on the same tensors."""
    steps, take_step = [], replay._take_step

    @contextlib.contextmanager
    def record_steps(graph, **_):
        with monkeypatch.context() as patch:
            patch.setattr(replay, "_take_step", lambda *args: steps.append(args))
            yield

    def replay_steps():
        for args in steps:
            args[2].param_groups[0]["capturable"] = False
            take_step(*args)

    stream = SimpleNamespace(wait_stream=lambda _: None)
    cuda = SimpleNamespace(
        CUDAGraph=lambda: SimpleNamespace(replay=replay_steps),
        Stream=lambda: stream,
        current_stream=lambda: stream,
        device=contextlib.nullcontext,
        stream=contextlib.nullcontext,
        graph=record_steps,
    )
    monkeypatch.setattr(replay, "torch", SimpleNamespace(**vars(torch) | {"cuda": cuda}))
    graph = replay._TrainingGraph(build_layer("cpu", 9), compute_losses, torch.zeros(1, 3), 50, 5.0)
    for seed, step_count in ((0, 20), (1, 13)):
        graphed, data = build_layer("cpu", seed), sample_parabola(200, "cpu", seed).float()
        eager, rates = copy.deepcopy(graphed), [0.001 * (step + 1) for step in range(step_count)]
        indices = torch.randint(200, (step_count, 50), generator=make_generator("cpu", seed))
        graph.train(graphed, data, indices, rates)
        optimiser = torch.optim.Adam(eager.parameters())
        for rows, rate in zip(indices, rates, strict=True):
            take_step(eager, compute_losses, optimiser, data[rows], rate, 5.0)
        torch.testing.assert_close(replay.get_weights(graphed), replay.get_weights(eager), rtol=0, atol=1e-4)
