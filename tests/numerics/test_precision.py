"""faki's own arithmetic ignores the caller's autocast and TF32 settings, and the model keeps them."""

import pytest
import torch
from scipy import stats

import faki
from faki.emulators.network import Network
from faki.emulators.posterior import SamplerConfig
from faki.numerics.backend import get_autocast_dtypes, get_matmul_precision, isolate_arithmetic, set_matmul_precision
from tests.devices import DEVICES
from tests.phases.configs import override_config

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

ENABLE_TF32 = {
    "level": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "backend": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "global": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def restore_precision():
    precision = get_matmul_precision()
    yield
    torch.backends.fp32_precision = "none"
    set_matmul_precision(precision)


@pytest.mark.parametrize("interface", ENABLE_TF32)
def test_settings_are_off_inside_and_restored_after_error(interface):
    ENABLE_TF32[interface]()
    before = get_matmul_precision()
    with torch.autocast("cpu", torch.float16):
        with pytest.raises(ZeroDivisionError), isolate_arithmetic():
            assert (torch.eye(2) @ torch.eye(2)).dtype == torch.float32
            assert not torch.backends.cuda.matmul.allow_tf32 and not get_matmul_precision().is_reduced
            raise ZeroDivisionError
        assert get_autocast_dtypes() == {"cpu": torch.float16}
    assert before.is_reduced and get_matmul_precision() == before


def test_inherited_precision_still_follows_global_setting():
    ENABLE_TF32["global"]()
    with isolate_arithmetic():
        pass
    torch.backends.fp32_precision = "ieee"
    assert not get_matmul_precision().is_reduced


def test_model_keeps_settings_and_prior_transform_does_not():
    settings = {"model": set(), "transform": set()}

    def record_settings(name):
        def apply_identity(x):
            settings[name].add((torch.is_autocast_enabled("cpu"), get_matmul_precision().is_reduced))
            return x

        return apply_identity

    ENABLE_TF32["level"]()
    with torch.autocast("cpu"):
        members = faki.Prior.from_transform(record_settings("transform"), 2).sample(20, 0, torch.zeros(1))
        result = faki.EKI(record_settings("model"), 1.0, schedule=2, seed=0).fit(members, [0.0, 1.0])
        result.predict(record_settings("model"))
    assert settings == {"model": {(True, True)}, "transform": {(False, False)}}


@pytest.mark.parametrize("device", DEVICES)
def test_network_emulator_gives_same_answer_under_autocast(device, monkeypatch):
    sampler = SamplerConfig(particle_count=100, population_size=200, min_population_size=200, restart_trajectories=1)
    override_config(monkeypatch, "emulation", sampler=sampler)
    members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(60, 0, torch.zeros(1, device=device))

    def compute_answer():
        inversion = faki.FAKI(torch.sinh, 1.0, emulator=Network(step_factor=0.1), max_evaluations=60, draws=50, seed=0)
        result = inversion.fit(members, [0.5, 1.0])
        assert result.output_source == "emulator"
        return result.samples, result.outputs, result.prediction_mean

    expected = compute_answer()
    ENABLE_TF32["level"]()
    with torch.autocast(device):
        torch.testing.assert_close(compute_answer(), expected, rtol=0, atol=0)
