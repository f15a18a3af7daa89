"""Two small fits of a curved model with two parameters, in which the host's waits for a GPU are counted."""

import torch
from scipy import stats
from torch import Tensor

import faki

_GAMMA, _Y = 0.1**2, [1.0, 0.0]


def predict_banana(x: Tensor) -> Tensor:
    return torch.stack([x[:, 0], x[:, 1] - x[:, 0] ** 2], dim=1)


def run_kalman_fit(device: str) -> faki.Result:
    """The paper's loop with 80 members, which takes five rounds."""
    members = torch.randn(80, 2, generator=torch.Generator().manual_seed(0)).to(device)
    return faki.FAKI(predict_banana, _GAMMA, correction=None, seed=0, progress=False).fit(members, _Y)


def run_emulator_fit(device: str) -> faki.Result:
    """Two rounds of 50 runs for the emulator, and then its search for other modes."""
    members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(50, 0, torch.zeros(1, device=device))
    return faki.FAKI(predict_banana, _GAMMA, emulator="auto", seed=0, progress=False).fit(members, _Y)
