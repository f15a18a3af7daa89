"""One contract for every kind of fitted flow, then what the default flow must find and must leave alone."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from nflows import transforms

from experiments.problems import lorenz63
from experiments.speed.imitation import imitate
from faki.flows import MAF, Identity, resolve_flow
from faki.flows.frames import ALL, shuffle_members
from faki.flows.identity import Unchanged
from faki.flows.maf import NeuralMAF
from faki.flows.nflows_maf import NflowsMAF
from faki.flows.polynomial_flow import fit_polynomial_flow
from faki.flows.term_selection import PolynomialConfig
from faki.flows.training import NflowsLayer


def create_generator(seed=0):
    return torch.Generator().manual_seed(seed)


def draw_normal(count, size, seed=0):
    return torch.randn(count, size, dtype=torch.float64, generator=create_generator(seed))


def map_to_banana(u):
    return torch.stack([u[:, 1] ** 2 + 0.1 * u[:, 0], u[:, 1]], dim=1)


def map_to_funnel(u):
    return torch.cat([u[:, :-1] * u[:, -1:].exp(), u[:, -1:]], dim=1)


def build_transform(size):
    return transforms.MaskedAffineAutoregressiveTransform(size, 16, num_blocks=1, use_residual_blocks=False)


def map_to_rotated_banana(u):
    x = torch.cat([3 * u[:, :1], 0.3 * (u[:, :1] ** 2 + 0.1 * u[:, 1:2]), 0.1 * u[:, 2:]], dim=1)
    return x @ torch.linalg.qr(draw_normal(x.shape[1], x.shape[1], 7)).Q


def map_to_wide_banana(u):
    """Twelve columns near one parabola, and a last one that is their sum."""
    x = torch.cat([u[:, :1].expand(-1, 9), u[:, :1].square().expand(-1, 3)], dim=1) + 0.05 * u
    return torch.cat([x, x.sum(1, keepdim=True)], dim=1)


def map_to_wave(u):
    return torch.stack([u[:, 0], (4 * u[:, 0]).sin() + 0.1 * u[:, 1]], dim=1)


NEURAL = MAF(transform=build_transform, epochs=60, learning_rate=0.03)
CASES = {
    "banana": (MAF(), map_to_banana, 2),
    "funnel": (MAF(), map_to_funnel, 4),
    "one dimension": (MAF(), torch.exp, 1),
    "rotated": (MAF(), map_to_rotated_banana, 8),
    "dependent column": (
        MAF(),
        lambda u: torch.cat([map_to_banana(u), map_to_banana(u).sum(1, keepdim=True)], dim=1),
        2,
    ),
    "own transform": (NEURAL, lambda u: map_to_banana(u).flip(1), 2),
    "neural": (NeuralMAF(epochs=25), map_to_wave, 2),
    "nflows": (NflowsMAF(steps=10, trial_steps=40), map_to_banana, 2),
    "nflows, beyond its inputs": (NflowsMAF(steps=10, trial_steps=40), map_to_wide_banana, 12),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    flow, make, size = CASES[request.param]
    members = make(draw_normal(300, size))
    fitted = flow.fit(members, create_generator())
    assert not isinstance(fitted, Unchanged)
    assert ("neural layers" in fitted.description) == isinstance(flow, NeuralMAF)
    return flow, members, fitted


def test_inverse_round_trip_outside_sample_range(case):
    _, members, fitted = case
    points = torch.cat([members, members.mean(0) + 3 * members.std(0) * draw_normal(50, members.shape[1], 1)])
    latent, log_det = fitted.forward(points)
    back, inverse_log_det = fitted.inverse(latent)
    torch.testing.assert_close(back, points, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(inverse_log_det, -log_det, rtol=1e-6, atol=1e-6)


def test_log_determinant_matches_finite_differences(case):
    _, members, fitted = case
    for point in (members[0] + 0.01, members[1] - 4 * members.std(0)):
        steps = 1e-6 * members.std(0)
        above, below = (fitted.forward(point + sign * steps.diag())[0] for sign in (1, -1))
        jacobian = (above - below) / (2 * steps[:, None])
        torch.testing.assert_close(fitted.forward(point[None])[1][0], jacobian.slogdet().logabsdet)


def test_fit_is_pure_and_stays_on_its_device(case):
    flow, members, fitted = case
    state, copy = torch.get_rng_state(), members.clone()
    generator = create_generator()
    with torch.inference_mode(), torch.device("meta"):
        again = flow.fit(members, generator)
        latent = again.forward(members)[0]
        again.guarded_inverse(latent)
    assert torch.equal(latent, fitted.forward(members)[0])
    assert torch.equal(members, copy) and torch.equal(torch.get_rng_state(), state)


def test_result_is_invariant_to_units(case):
    flow, members, fitted = case
    units = torch.logspace(-12, 12, members.shape[1], dtype=torch.float64)
    moved = [
        f.inverse(0.9 * f.forward(x)[0])[0]
        for f, x in ((fitted, members), (flow.fit(members * units, create_generator()), members * units))
    ]
    torch.testing.assert_close(moved[1] / units, moved[0], rtol=1e-3, atol=1e-5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_gpu(case):
    flow, members, _ = case
    members = members.cuda()
    fitted = flow.fit(members, torch.Generator("cuda").manual_seed(0))
    torch.testing.assert_close(fitted.inverse(fitted.forward(members)[0])[0], members, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("make", "size"), [(map_to_banana, 2), (map_to_funnel, 6), (torch.exp, 1)])
def test_forward_recovers_latent_normal_draws(make, size):
    fitted = MAF().fit(make(draw_normal(600, size)), create_generator())
    draws = draw_normal(500, size, 1)
    latent = fitted.forward(make(draws))[0]
    assert (latent - draws).abs().median(0).values.max() < 0.1  # a few standard errors of 1/√600


def test_order_search_recovers_time_order_of_shuffled_lorenz_path():
    rng = np.random.default_rng(0)
    shuffle = rng.permutation(lorenz63.DIM)
    members, fresh = (torch.tensor(lorenz63.sample_prior(count, rng)) for count in (500, 500))
    latent, log_det = MAF().fit(members[:, shuffle], create_generator()).forward(fresh[:, shuffle])
    exact = -90 * (fresh[:, 0] + np.log(lorenz63.DT) / 2) - lorenz63.DIM / 2
    # A Gaussian falls about 125 nats short of the exact density, and a layer in the given order about 40.
    assert (exact - log_det + latent.square().sum(1) / 2).median() < 25


def test_rotated_curvature_is_fitted():
    turn = torch.tensor([[0.8, 0.6], [-0.6, 0.8]], dtype=torch.float64)
    members, fresh = (map_to_banana(draw_normal(200, 2, seed)) @ turn for seed in (0, 1))
    fitted = MAF().fit(members, create_generator())
    latent, log_det = fitted.forward(fresh)
    assert (log_det - latent.square().sum(1) / 2).median() == pytest.approx(np.log(10) - np.log(2), abs=0.25)


def test_many_parameters_get_flow_on_their_leading_directions():
    members = map_to_rotated_banana(draw_normal(100, 30))
    fitted = fit_polynomial_flow(
        *shuffle_members(members, create_generator()), {}, PolynomialConfig(max_dimension=5), None
    )
    assert "5 leading directions" in fitted.description
    torch.testing.assert_close(fitted.inverse(fitted.forward(members)[0])[0], members)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_gaussian_members_fall_back_to_identity(size):
    fits = [
        MAF().fit(draw_normal(150, size, seed) @ draw_normal(size, size, 99), create_generator()) for seed in range(10)
    ]
    assert sum(fit.description == "identity: no gain on held-out members" for fit in fits) >= 9


def test_duplicate_members_give_no_gain():
    assert MAF().fit(draw_normal(40, 3).repeat(20, 1), create_generator()).description.startswith("identity: no gain")


@pytest.mark.parametrize("members", [draw_normal(10, 2), draw_normal(50, 50), draw_normal(5, 2).repeat(20, 1)])
@pytest.mark.parametrize("flow", [MAF(), NflowsMAF()], ids=["maf", "nflows"])
def test_too_few_members(flow, members):
    assert flow.fit(members, create_generator()).description == "identity: too few members"


def test_exact_relation_is_kept():
    u = draw_normal(100, 1)
    fitted = MAF().fit(members := torch.cat([u**2, u], dim=1), create_generator())
    moved = fitted.guarded_inverse(0.7 * fitted.forward(members)[0])[0]
    torch.testing.assert_close(moved[:, 0], moved[:, 1] ** 2, rtol=0, atol=1e-5)


def test_tied_values_stay_finite():
    members = torch.cat(
        [(draw_normal(200, 1) > 0).double(), draw_normal(200, 1, 1).round(), draw_normal(200, 1, 2).exp()], dim=1
    )
    fitted = MAF().fit(members, create_generator())
    assert fitted.guarded_inverse(0.8 * fitted.forward(members)[0])[0].isfinite().all()


def test_guard_shrinks_outliers_and_allows_translation():
    members = map_to_funnel(draw_normal(300, 3))
    fitted = MAF().fit(members, create_generator())
    latent = 0.5 * fitted.forward(members)[0] - 1
    assert fitted.guarded_inverse(latent)[1] == 0
    latent[0] = 30.0
    free, (guarded, count) = fitted.inverse(latent)[0], fitted.guarded_inverse(latent)
    assert count == 1 and torch.equal(guarded[1:], free[1:])
    assert guarded[0].norm() < 2 * members.norm(dim=1).max() < free[0].norm()


def test_guard_stays_active_when_most_members_are_outliers():
    members = torch.cat([u := draw_normal(300, 1), u**3 + 1e-3 * draw_normal(300, 1, 1)], dim=1)
    fitted = MAF().fit(members, create_generator())
    thrown = dataclasses.replace(fitted, layers=[(ALL, Throwing(fitted))])
    latent = fitted.forward(members)[0]
    guarded, count = thrown.guarded_inverse(latent)
    assert count > 150 and guarded.norm(dim=1).max() < 2 * members.norm(dim=1).max()


class Throwing(transforms.Transform):
    """A flow whose inverse explodes for all but the central members."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner.forward(x)

    def inverse(self, z):
        x, log_det = self.inner.inverse(z)
        return x + 1e6 * z * (z.norm(dim=1, keepdim=True) > 0.7), log_det


def test_guard_allows_for_inflation():
    members = map_to_banana(draw_normal(300, 2)) + draw_normal(300, 2, 1)
    fitted = MAF().fit(members, create_generator())
    latent = 20 * fitted.forward(members)[0]
    assert fitted.guarded_inverse(latent)[1] < 15


@pytest.mark.parametrize("layer", [transforms.BatchNorm, transforms.ActNorm])
def test_normalising_layers_learn_their_statistics(layer):
    flow = dataclasses.replace(
        NEURAL, transform=lambda d: transforms.CompositeTransform([build_transform(d), layer(d)])
    )
    members = map_to_banana(draw_normal(300, 2)).flip(1)
    latent, log_det = flow.fit(members, create_generator()).forward(members)
    assert (log_det - latent.square().sum(1) / 2).mean() > -0.5  # a Gaussian gives −1.35, and the truth 1.3


def test_neural_layers_learn_what_polynomials_leave():
    members, fresh = map_to_wave(draw_normal(400, 2)), map_to_wave(draw_normal(1000, 2, 1))
    plain, learnt = (flow.fit(members, create_generator()).forward(fresh) for flow in (MAF(), NeuralMAF(epochs=60)))
    gain = learnt[1] - plain[1] - (learnt[0].square() - plain[0].square()).sum(1) / 2
    assert gain.median() > 0.8  # of at most log(0.71 / 0.1) = 2


def test_neural_layers_stay_only_if_model_stays_as_linear():
    latent = draw_normal(300, 2)
    members = map_to_wave(latent)
    for outputs, kept in ((latent[:, 1:], True), (members[:, 1:], False)):
        assert ("neural layers" in NeuralMAF(epochs=25).fit(members, create_generator(), outputs).description) == kept


def test_neural_layers_are_dropped_for_gaussian_members():
    assert isinstance(NeuralMAF(epochs=25).fit(draw_normal(200, 3), create_generator()), Unchanged)


def test_transform_that_does_not_help_is_dropped_and_original_is_untouched():
    transform = build_transform(2)
    before = [parameter.clone() for parameter in transform.parameters()]
    flow = dataclasses.replace(resolve_flow(transform), epochs=3)
    assert flow.fit(draw_normal(500, 2), create_generator()).description.startswith("identity: no gain")
    assert all(map(torch.equal, before, transform.parameters()))
    with pytest.raises(ValueError, match=r"inputs of shape \(400, 3\)"):
        flow.fit(draw_normal(500, 3), create_generator())


@pytest.mark.parametrize("squashed", [False, True], ids=["while training", "in the inverse"])
def test_spline_without_tails_is_refused_with_remedy(squashed):
    def spline(size):
        layers = [transforms.PiecewiseRationalQuadraticCDF([size])]
        return transforms.CompositeTransform([transforms.Sigmoid()] * squashed + layers)

    members = map_to_banana(draw_normal(100, 2))
    with pytest.raises(ValueError, match='tails="linear"'):
        if squashed:
            NflowsLayer(spline(2).double()).inverse(members)
        else:
            MAF(transform=spline).fit(members, create_generator())


def test_training_sync_count_is_independent_of_epochs():
    waits = []
    for epochs in (1, 50):
        with imitate() as gpu:
            MAF(transform=build_transform, epochs=epochs).fit(
                map_to_banana(draw_normal(100, 2)).cuda(), torch.Generator("cuda")
            )
        waits.append(gpu.waits.total())
    assert waits[0] > 0 and waits[1] - waits[0] <= 2


def test_identity_copies_nothing():
    members = draw_normal(3, 2)
    fitted = Identity().fit(members, create_generator())
    assert fitted.description == "identity"
    assert fitted.forward(members)[0] is members and fitted.inverse(members)[0] is members


def test_settings_json_round_trip():
    flow = MAF(degree=2, order=np.array([1, 0]))
    assert MAF(**json.loads(json.dumps(dataclasses.asdict(flow)))) == flow


@pytest.mark.parametrize(
    "settings",
    [
        {"degree": 4},
        {"marginals": 1},
        {"order": [0, 0]},
        {"epochs": -1},
        {"learning_rate": 0},
        {"transform": build_transform(2)},
    ],
)
def test_invalid_setting_reports_its_name(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        MAF(**settings)


def test_resolve_flow():
    assert (resolve_flow("maf"), resolve_flow("identity")) == (MAF(), Identity())
    assert resolve_flow(NEURAL) is NEURAL and resolve_flow("neural") == NeuralMAF()
    assert resolve_flow("nflows") == NflowsMAF()
    for bad, message in (("nsf", '"nflows", "identity"'), (3, '"nflows"'), (MAF, "an instance"), (None, "not None")):
        with pytest.raises((TypeError, ValueError), match=message):
            resolve_flow(bad)
