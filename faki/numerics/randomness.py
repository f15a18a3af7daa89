"""Random streams. Each is a function of the run's seed and the round, so a checkpoint holds no generator."""

import numbers
import secrets
import zlib

import numpy as np
import torch
from torch import Tensor

from faki.numerics.arrays import LARGE_ARRAY_SIZE, allocate_like

_STREAMS = ("step", "model", "prior", "draws", "start", "predict", "perturbations", "error", "search", "proposal")


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one from the operating system."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be a whole number or None, not {type(seed).__name__}.")
    if seed < 0:
        raise ValueError(f"seed must not be negative, and is {seed}.")
    return int(seed)


def derive_seed(seed: int, stream: str, number: int = 0, salt: int = 0) -> int:
    """63 bits, independent between streams and rounds, and of a user's own `default_rng(seed)`."""
    sequence = np.random.SeedSequence(seed, spawn_key=(_STREAMS.index(stream), number, *([salt] if salt else [])))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def generator(seed: int, stream: str, number: int, device: torch.device, salt: int = 0) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(seed, stream, number, salt))


def compute_salt(standardised: torch.Tensor) -> int:
    """A number that tells one ensemble from another, whatever the units and the order of the parameters.

    Given samples may be an earlier fit's result. With that fit's seed they would meet the very perturbations that
    made them, so they key the streams too. The rounding is coarse enough to be the same on any machine.
    """
    lengths = (100 * standardised.square().sum(1)).round().long().tolist()
    return zlib.crc32(repr(lengths).encode()) + 1


def draw_standard_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    # Single precision is ample for random numbers, and several times faster to draw.
    draws = torch.randn(shape, generator=generator, dtype=torch.float32, device=like.device)
    return (
        allocate_like(like.new_empty(()).expand(shape)).copy_(draws)
        if draws.numel() >= LARGE_ARRAY_SIZE
        else draws.to(like.dtype)
    )
