"""What the polynomial flow keeps between fits, when it searches again, and what a fit costs the device."""

import json

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import faki
from experiments.speed.imitation import imitate
from faki.flows import MAF
from faki.flows.identity import Unchanged
from tests.flows.test_maf import create_generator, draw_normal, map_to_banana, map_to_funnel, map_to_rotated_banana

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")


class OperationCounter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


def bend_columns(draws, pairs):
    members = draws.clone()
    for parent, child in pairs:
        members[:, child] = 0.1 * draws[:, child] + draws[:, parent] ** 2
    return members


def bend_with_skew(draws):
    return torch.cat([map_to_banana(draws), draws[:, 2:].exp()], dim=1)


SHAPES = {
    "banana": (map_to_banana, 2),
    "funnel": (map_to_funnel, 5),
    "rotated": (map_to_rotated_banana, 8),
    "splines": (bend_with_skew, 3),
}


def compute_log_density(fitted, members, points):
    latent, log_det = fitted.forward(points)
    reference = fitted.forward(members)[0]
    return torch.distributions.MultivariateNormal(reference.mean(0), reference.T.cov()).log_prob(latent) + log_det


@pytest.mark.parametrize("shape", SHAPES)
def test_refit_to_moved_smaller_ensemble_matches_search(shape):
    transform, dimension = SHAPES[shape]
    warm_start = MAF().fit(transform(draw_normal(800, dimension)), create_generator()).warm_start
    members, fresh = (transform(0.3 + 0.8 * draw_normal(400, dimension, seed)) for seed in (1, 2))
    refitted = MAF().with_warm_start(warm_start, search=False).fit(members, create_generator())
    searched = MAF().fit(members, create_generator())
    loss = compute_log_density(searched, members, fresh) - compute_log_density(refitted, members, fresh)
    assert loss.median() < 0.15
    torch.testing.assert_close(refitted.inverse(refitted.forward(fresh)[0])[0], fresh)


@pytest.mark.parametrize("shape", SHAPES)
def test_refit_and_maps_make_no_sync_or_upload(shape):
    transform, dimension = SHAPES[shape]
    with imitate() as gpu:
        members, generator = transform(draw_normal(400, dimension)).cuda(), torch.Generator("cuda")
        warm_start = MAF().fit(members, generator).warm_start
        gpu.waits.clear(), gpu.uploads.clear()
        fitted = MAF().with_warm_start(warm_start, search=False).fit(members[:200], generator)
        fitted.inverse(fitted.forward(members)[0])
    assert not isinstance(fitted, Unchanged) and not (gpu.faults or gpu.waits or gpu.uploads)


def test_small_fit_and_guarded_inverse_make_three_syncs():
    with imitate() as gpu:
        members, generator = map_to_banana(draw_normal(80, 2)).cuda(), torch.Generator("cuda")
        warm_start = MAF().fit(members, generator).warm_start
        gpu.waits.clear()
        fitted = MAF().with_warm_start(warm_start).fit(members, generator)
        latent = fitted.forward(members)[0]
        latent[0] = 50.0
        assert fitted.guarded_inverse(latent)[1] >= 1
    assert not gpu.faults and gpu.waits.total() <= 3


@pytest.mark.parametrize(("search", "limit"), [(True, 200), (False, 0)])
def test_gaussian_members_cost_one_test(search, limit):
    members = draw_normal(1000, 40) @ draw_normal(40, 40, 1)
    warm_start = MAF().fit(members, create_generator()).warm_start
    with OperationCounter() as counter:
        fitted = MAF().with_warm_start(warm_start, search=search).fit(members, create_generator())
    assert isinstance(fitted, Unchanged) and fitted.warm_start["threshold"] > 0 and counter.count <= limit


def test_adequate_structure_is_kept_without_search():
    first, second = (bend_columns(draw_normal(600, 20, seed), [(3, 0)]) for seed in (0, 1))
    warm_start = MAF().fit(first, create_generator()).warm_start
    with OperationCounter() as counter:
        kept = MAF().with_warm_start(warm_start).fit(second, create_generator()).warm_start
    assert torch.equal(kept["structure"]["shift_terms"], warm_start["structure"]["shift_terms"])
    assert counter.count < 600


@pytest.mark.parametrize("dimension", [4, 20])
def test_curvature_that_appears_and_vanishes_is_followed(dimension):
    warm_start = None
    for seed, pairs in enumerate([[], [(1, 0)], [(1, 0), (2, 3)], [(3, 2)], []]):
        members = bend_columns(draw_normal(600, dimension, seed), pairs)
        fitted = MAF().with_warm_start(warm_start).fit(members, create_generator())
        warm_start = fitted.warm_start
        draws = draw_normal(500, dimension, 10)
        loss = -draws.square().sum(1) / 2 - dimension * np.log(2 * np.pi) / 2 + len(pairs) * np.log(10)
        loss -= compute_log_density(fitted, members, bend_columns(draws, pairs))
        assert loss.median() < 0.5  # a missed parabola costs 2.6 nats


def test_order_alone_is_warm_start_and_another_dimension_is_ignored():
    members = map_to_banana(draw_normal(200, 2))
    assert MAF().with_warm_start({"order": [1, 0]}).fit(members, create_generator()).warm_start["order"] == [1, 0]
    assert isinstance(
        MAF().with_warm_start({"order": [1, 0]}, search=False).fit(members, create_generator()), Unchanged
    )
    other = MAF().fit(map_to_funnel(draw_normal(300, 4)), create_generator()).warm_start
    assert (
        MAF().with_warm_start(other).fit(members, create_generator()).description
        == MAF().fit(members, create_generator()).description
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_warm_start_holds_only_tensors_and_json(shape):
    transform, dimension = SHAPES[shape]
    warm_start = MAF().fit(transform(draw_normal(300, dimension)), create_generator()).warm_start
    plain = tree_map_only(torch.Tensor, torch.Tensor.tolist, warm_start)
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain


def test_members_outside_subsample_are_not_clamped():
    draws = draw_normal(20_000, 2)
    latent = MAF().fit(map_to_banana(draws), create_generator()).forward(map_to_banana(draws))[0]
    assert (latent - draws).abs().max() < 1


def test_run_resumes_bit_for_bit_from_every_round(tmp_path):
    def forward(x):
        return np.c_[x[:, 1] - x[:, 0] ** 2, x[:, 0]]

    members, y = draw_normal(100, 2).numpy(), [0.0, 0.5]
    inversion = faki.FAKI(forward, [1e-3, 1.0], correction=None, seed=0, progress=False)
    run = inversion.start(members, y)
    while not run.done:
        run.save(tmp_path / "run.faki")
        run = faki.load(tmp_path / "run.faki")
        run.tell(forward(np.asarray(run.ask())))
    expected = inversion.fit(members, y)
    np.testing.assert_array_equal(run.result().samples, expected.samples)
    assert sum("nonlinear" in (record.flow or "") for record in expected.history) > 1
