"""Batched models: no autograd, batches that are halved when memory runs out, and `map_batches`."""

import os
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import faki
from faki.labels.interop import attach_names
from faki.models.evaluate import evaluate
from faki.models.tasks import Round
from faki.numerics.backend import get_matmul_precision, set_matmul_precision
from tests.devices import DEVICES
from tests.models.workloads import add_tensor_noise

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MEMBERS = np.random.default_rng(0).normal(size=(21, 2))
ROUND = Round(3, 1, ["a", "b"], shape=(2,))


def fit(model, members=MEMBERS, **options):
    return faki.EKI(model, 0.1, schedule=3, seed=0).fit(members, [0.3, -0.2], **options)


def limit_memory(function, max_rows, sizes=None, error_type=torch.OutOfMemoryError):
    def run_model(x):
        if sizes is not None:
            sizes.append(len(x))
        outputs = function(x)
        if len(x) > max_rows:
            raise error_type("CUDA out of memory.")
        return outputs

    return run_model


@pytest.fixture
def torch_client(client):
    """Sends every task to one worker, so that only that one has to import torch."""
    with pytest.importorskip("dask").annotate(workers=[min(client.nthreads())]):
        yield client


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as executor:
        yield executor


@pytest.mark.parametrize("wrap", [lambda model, _: model, faki.per_member, lambda f, on: faki.map_batches(f, 4, on)])
def test_fit_and_predict_save_no_tensors_for_autograd(wrap, threads):
    layer, requires_grad = torch.nn.Linear(2, 2).double(), []
    layer.register_forward_hook(lambda module, inputs, outputs: requires_grad.append(outputs.requires_grad))
    model = wrap(layer, threads)
    fit(model, torch.tensor(MEMBERS)).predict(model)
    assert set(requires_grad) == {False} and torch.is_grad_enabled()


def test_pseudo_marginal_calls_its_estimator_without_autograd():
    modes = set()

    def estimate_log_likelihood(theta):
        modes.add(torch.is_grad_enabled())
        return -(theta[0] ** 2)

    faki.pseudo_marginal(estimate_log_likelihood, faki.Prior({"a": stats.norm()}), draws=4, warmup=0, chains=1, seed=0)
    assert modes == {False}


def test_model_can_enable_autograd_for_itself():
    @torch.enable_grad()
    def compute_force(x):
        return torch.autograd.grad(x.requires_grad_().square().sum(), x)[0]

    members = torch.tensor(MEMBERS)
    assert torch.equal(fit(compute_force, members).samples, fit(lambda x: 2 * x, members).samples)


def test_round_of_plain_model_adds_no_tensor_operation():
    class OperationRecorder(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            operations.append(operation)
            return operation(*args, **kwargs or {})

    operations, members = [], torch.tensor(MEMBERS)
    with OperationRecorder():
        evaluate(lambda x, rng: x, members, Round(3, 1, ["a", "b"], copy_members=members.clone))
    assert operations == []


@pytest.mark.parametrize("wrap", [lambda model: model, faki.map_batches])
@pytest.mark.parametrize("error_type", [torch.OutOfMemoryError, MemoryError, RuntimeError])
def test_batch_is_halved_once_for_model_that_edits_its_input_and_reuses_its_buffer(wrap, error_type):
    buffer, sizes = np.empty((21, 2)), []

    def double_in_place(x):
        x *= 2
        buffer[: len(x)] = x
        return buffer[: len(x)]

    result = fit(wrap(limit_memory(double_in_place, 6, sizes, error_type)))
    assert np.array_equal(result.samples, fit(lambda x: 2 * x).samples)
    assert sizes == [21, 11, 6, 5, 10, 5, 5] + [6, 5, 5, 5] * (len(result.history) - 1)
    assert np.array_equal(result.predict(limit_memory(double_in_place, 6)), 2 * result.samples)


@pytest.mark.parametrize("device", DEVICES)
def test_failure_of_real_allocator_is_recognised(device):
    def allocate(x):
        torch.empty(2**60 if len(x) > 11 else 1, dtype=torch.uint8, device=device)
        return x

    members = torch.tensor(MEMBERS, device=device)
    assert torch.equal(evaluate(allocate, members, ROUND).outputs, members)


def test_tensors_of_failed_call_are_freed_before_retry():
    references = []

    def allocate(x):
        assert all(reference() is None for reference in references)
        workspace = x.repeat(1, 10)
        references.append(weakref.ref(workspace))
        if len(x) > 6:
            raise torch.OutOfMemoryError
        return workspace[:, :2]

    members = torch.tensor(MEMBERS)
    assert torch.equal(evaluate(allocate, members, ROUND).outputs, members)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (limit_memory(np.sin, 0), "out of memory on a single member"),
        (faki.map_batches(limit_memory(np.sin, 4), 8), "out of memory on 8 members. Lower batch_size"),
        (limit_memory(lambda x: x + MEMBERS, 11), r"out of memory on 21 members.*ValueError.*\(11, 2\)"),
        (limit_memory(lambda x: x.T, 11), r"to fit in memory.*11 members gave shape \(2, 11\)"),
        (faki.map_batches(lambda x: 1 / 0, 8), "ZeroDivisionError on members 0 to 7"),
        (faki.map_batches(lambda x: {len(x): x}, 8), "different output names"),
    ],
)
def test_failure_on_slice_names_its_cause_and_not_per_member(model, message):
    with pytest.raises(faki.ModelError, match=f"Round 0.*{message}") as caught:
        fit(model)
    assert "per_member" not in str(caught.value)


@pytest.mark.parametrize(
    "label",
    [
        lambda x: {"b": x[:, 1], "a": {"c": torch.tensor(x)}},
        lambda x: pd.DataFrame(x, columns=["a", "b"]),
        lambda x: xr.DataArray(x, dims=["member", "site"], coords={"site": ["a", "b"]}),
        lambda x: attach_names(x, ["a", "b"]),
        lambda x: attach_names(torch.tensor(x), ["a", "b"]),
        lambda x: np.rec.fromarrays(x.T, names="a,b"),
        lambda x: [{"a": a, "b": b} for a, b in x],
        lambda x: np.ma.masked_less(x, 0),
    ],
)
def test_slices_keep_type_and_names_of_outputs(label):
    model = faki.map_batches(label, 10)
    actual, expected = (evaluate(forward, MEMBERS.copy(), ROUND) for forward in (model, label))
    assert isinstance(label(MEMBERS), type(model(MEMBERS))) and actual.names == expected.names
    np.testing.assert_array_equal(*(np.ma.filled(np.asanyarray(each.outputs), np.nan) for each in (actual, expected)))


def test_batch_size_sets_slices():
    sizes = []
    assert np.array_equal(faki.map_batches(limit_memory(np.sin, 8, sizes), 8)(MEMBERS), np.sin(MEMBERS))
    assert sizes == [8, 8, 5]


def test_halves_draw_independent_noise_and_resume_with_same_result(tmp_path):
    draws = []

    def simulate(x, rng):
        if len(x) > 6:
            raise MemoryError
        draws.append(rng.random())
        if len(draws) == interrupted_call:
            raise KeyboardInterrupt
        return x + draws[-1]

    interrupted_call = 6
    with pytest.raises(KeyboardInterrupt):
        fit(simulate, checkpoint=tmp_path / "run")
    assert len(set(draws)) == interrupted_call
    assert np.array_equal(fit(simulate, checkpoint=tmp_path / "run").samples, fit(simulate).samples)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("batch_size", [None, 4])
def test_one_seed_gives_one_result_on_every_executor(batch_size, device, threads, torch_client):
    members = torch.tensor(MEMBERS, device=device)
    expected = fit(faki.map_batches(add_tensor_noise, batch_size), members).samples
    for executor in (threads, torch_client):
        assert torch.equal(fit(faki.map_batches(add_tensor_noise, batch_size, executor), members).samples, expected)
    assert len(faki.map_batches(add_tensor_noise, batch_size)(0 * members, 0).unique()) == members.numel()


def test_every_dask_worker_gets_slice_and_halves_it(client):
    def describe_call(x):
        if len(x) > 6:
            raise MemoryError
        return np.tile([os.getpid(), len(x)], (len(x), 1))

    process_ids, sizes = faki.map_batches(describe_call, executor=client)(MEMBERS).T
    assert set(process_ids) == set(client.run(os.getpid).values()) and set(sizes) == {5, 6}


def test_executors_get_callers_settings_and_restore_their_own(threads, torch_client):
    def describe_settings(x):
        product = x.float() @ torch.eye(2, dtype=torch.float32)
        is_default_double = torch.get_default_dtype() == torch.float64
        settings = [product.dtype == torch.bfloat16, torch.get_float32_matmul_precision() == "high", is_default_double]
        return torch.tensor(settings).expand(*x.shape[:-1], 3)

    models = [faki.map_batches(describe_settings, executor=executor) for executor in (threads, torch_client)]
    models += [faki.per_member(describe_settings, executor) for executor in (threads, torch_client)]
    members, precision = torch.tensor(MEMBERS[:4]), get_matmul_precision()
    torch.set_float32_matmul_precision("high")
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            assert all(model(members).all() for model in models)
    finally:
        set_matmul_precision(precision)
        torch.set_default_dtype(torch.float32)
    assert not any(model(members).any() for model in models)


def test_dask_workers_run_module_with_its_current_weights(torch_client):
    layer, members = torch.nn.Linear(2, 3).double().requires_grad_(False), torch.tensor(MEMBERS)
    model = faki.map_batches(layer, executor=torch_client)
    for _ in range(2):
        torch.testing.assert_close(model(members), layer(members))
        layer.weight.mul_(2)


def test_error_on_worker_comes_with_its_traceback(client):
    with pytest.raises(faki.ModelError, match=r"(?s)ZeroDivisionError on members.*Traceback.*<lambda>"):
        fit(faki.map_batches(lambda x: 1 / 0, 4, client))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3,), "function"), ((np.sin, 0), "batch_size"), ((np.sin, 2.5), "batch_size"), ((np.sin, None, 4), "executor")],
)
def test_invalid_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        faki.map_batches(*arguments)


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: model.forward, faki.map_batches])
def test_batch_norm_is_rejected_unless_it_uses_running_statistics(wrap):
    network, members = torch.nn.Sequential(torch.nn.BatchNorm1d(2)).double(), torch.tensor(MEMBERS)
    with pytest.raises(faki.ModelError, match=r"BatchNorm1d.*\.eval\(\)"):
        fit(wrap(network), members)
    torch.testing.assert_close(evaluate(wrap(network.eval()), members, ROUND).outputs, members, rtol=1e-4, atol=0)


def test_model_with_fixed_batch_size_gets_padded_rounds():
    with pytest.warns(faki.InversionWarning, match="takes only 8 rows"):
        outputs = evaluate(lambda x: 2 * x.reshape(8, 2), MEMBERS, Round(3, 1, ["a", "b"], width=8)).outputs
    assert np.array_equal(outputs, 2 * MEMBERS)
