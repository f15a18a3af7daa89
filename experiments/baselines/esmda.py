"""ES-MDA by iterative_ensemble_smoother, in the prior's standard normal coordinates. The model runs in this process."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

from experiments.problems.many import Case
from faki.numerics.arrays import Format
from faki.priors.prior import get_coordinates


def run_esmda(case: Case, python: str, size: int, steps: int, seed: int) -> tuple[np.ndarray, dict[str, float]]:
    """The samples, and the model runs, CPU seconds and peak memory of the steps. Members that fail are dropped."""
    coordinates, rng = get_coordinates(case.prior, Format.of(0.0)), np.random.default_rng([seed, steps, 3])
    members, observed = rng.standard_normal((size, case.prior.dim)), np.isfinite(case.y)
    variances = np.broadcast_to(case.noise_sd**2, case.y.shape)[observed]
    costs = {"runs": 0, "seconds": 0.0, "peak": 0.0}

    def parameters(normal: np.ndarray) -> np.ndarray:
        return coordinates.to_parameters(torch.from_numpy(np.ascontiguousarray(normal))).numpy()

    with tempfile.TemporaryDirectory() as directory:
        for _ in range(steps):
            outputs = case.forward(parameters(members))[:, observed]
            ran = np.isfinite(outputs).all(1)
            np.save(Path(directory, "members.npy"), members[ran])
            np.savez(Path(directory, "data.npz"), outputs=outputs[ran], y=case.y[observed], variances=variances)
            command = [
                python,
                "-m",
                "experiments.baselines.esmda_step",
                directory,
                str(steps),
                str(rng.integers(2**31)),
            ]
            step = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
            members = np.load(Path(directory, "members.npy"))
            costs["runs"] += len(outputs)
            costs["seconds"] += step["seconds"]
            costs["peak"] = max(costs["peak"], step["peak"])
    return parameters(members), costs
