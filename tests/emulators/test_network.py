"""The network emulator, on a function that is known."""

from types import SimpleNamespace

import pytest
import torch

from faki.emulators.emulated_model import EmulatorConfig, list_candidates
from faki.emulators.emulator import Training
from faki.emulators.inputs import InputSpace
from faki.emulators.network import Network
from faki.priors.coordinates import HOST, Transformed
from tests.devices import DEVICES


def draw_normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def run_model(inputs):
    return ((inputs / 2).exp() @ draw_normal(20, 3, seed=9)) + inputs[:, :3] * inputs[:, 3:6]


def build_training(count, device="cpu", columns=slice(None)):
    inputs = draw_normal(1000, 20)[:count]
    return Training(
        inputs.to(device), run_model(inputs)[:, columns].to(device), torch.zeros(count, device=device).double()
    )


def test_warm_start_learns_other_targets_and_estimates_error():
    fresh, generator = draw_normal(500, 20, seed=1), torch.Generator().manual_seed(0)
    first = Network(step_factor=2.0).fit(build_training(600), None, generator)
    second = Network(step_factor=2.0).fit(build_training(1000, columns=[2, 0]), first.memory, generator)
    errors = second.predict(fresh)[0] - run_model(fresh)[:, [2, 0]]
    assert errors.std() < 0.5  # a linear fit leaves 1.3
    rows, held_out, _ = second.held_out()
    assert 0.6 < held_out.abs().median() / errors.abs().median() < 1.6
    assert torch.equal(rows[rows < 600], first.held_out()[0]) and torch.equal(second.centre, first.centre)
    assert second.predict(10 + fresh)[1].median() > 100 * second.predict(fresh)[1].median()


@pytest.mark.parametrize("device", DEVICES)
def test_fit_is_pure_stays_on_device_and_has_gradients(device):
    training, state, fits = build_training(100, device), torch.get_rng_state(), []
    for default in ("meta", device):
        with torch.inference_mode(), torch.device(default):
            fits.append(Network(step_factor=0.2).fit(training, None, torch.Generator(device).manual_seed(0)))
    torch.testing.assert_close(*(fit.held_out() for fit in fits))
    assert torch.equal(torch.get_rng_state(), state)
    point = training.inputs[:1].clone().requires_grad_()
    slopes = torch.autograd.grad(fits[0].predict(point)[0].sum(), point)[0]
    ahead, behind = (fits[0].predict(point + step)[0].sum() for step in (0.01, -0.01))
    torch.testing.assert_close(slopes.sum(), (ahead - behind).detach() / 0.02, rtol=0.02, atol=0.02)


def test_network_competes_only_with_many_parameters_and_runs():
    def list_names(count, size):
        inputs = torch.randn((count, size), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        space = InputSpace.build(Transformed(HOST, torch.clone, size), inputs, 0, inputs)
        training = Training(inputs, inputs.sin(), inputs[:, 0] * 0)
        store = SimpleNamespace(parameters=inputs)
        runs = SimpleNamespace(
            build_training=lambda: training, space=space, scatter=None, store=store, rows=torch.arange(count)
        )
        return list(list_candidates(EmulatorConfig(), "auto", runs))

    names = [list_names(*sizes) for sizes in ((5000, 8), (100, 64), (1000, 64), (5000, 64))]
    assert names == [
        ["Gaussian process"],
        ["subspace process"],
        ["subspace process", "Gaussian process"],
        ["subspace process", "network"],
    ]
