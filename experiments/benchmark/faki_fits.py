"""Timed fits by faki. They use only its public interface, so that they also run on an earlier release."""

import inspect
from typing import Any

import numpy as np
import torch
from scipy import stats

import faki
from experiments.benchmark.tasks import Model, Task, build_tanh_task
from experiments.benchmark.timing import TimedFit, TimedModel, time_call
from experiments.problems import lorenz63

SWEEP_SETTINGS: dict[str, Any] = {"moves": 1, "refine": "auto"}


def sample_with_density(task: Task, member_count: int, seed: int) -> faki.PriorSamples:
    """Prior samples that carry their density, which sweeps need."""
    return faki.Prior({"u": stats.norm(np.zeros(task.dim))}).sample(member_count, seed, like=task.y)


def time_fit(forward: Model, noise_sd: float, members: Any, y: torch.Tensor, **settings: Any) -> TimedFit:
    model = TimedModel(forward)
    if "correction" in inspect.signature(faki.FAKI).parameters:  # earlier releases make no correction
        settings["correction"] = None
    result, seconds = time_call(
        lambda: faki.FAKI(model, noise_sd**2, progress=False, **settings).fit(members, y), y.device
    )
    return TimedFit(torch.as_tensor(result.samples).cpu().numpy(), seconds, model.run_count, model.seconds)


def time_sweeps(task: Task, member_count: int, seed: int, quick: bool, refine: int | str = "auto") -> TimedFit:
    """A fit with `moves=1`, which `quick` stops after three rounds."""
    members, limit = sample_with_density(task, member_count, seed), 3 * member_count if quick else None
    return time_fit(
        task.forward, task.noise_sd, members, task.y, seed=seed, max_evaluations=limit, moves=1, refine=refine
    )


def time_plain_call(member_count: int, seed: int, device: str, **settings: Any) -> TimedFit:
    """A fit of Lorenz 63 from bare prior samples of its paths."""
    members = torch.tensor(lorenz63.sample_prior(member_count, np.random.default_rng(seed)), device=device)
    return time_fit(lorenz63.forward, 1.0, members, members.new_tensor(lorenz63.Y), seed=seed, **settings)


def warm_up(device: str) -> None:
    """Load faki's modules and the device's kernels, which no timing should include."""
    task = build_tanh_task(3, 4, 0.3, device)
    time_sweeps(task, 100, 0, quick=False)
    time_fit(task.forward, task.noise_sd, task.sample_prior(100, task.create_generator(0)), task.y, seed=0)
