"""Time one Kalman step of one implementation in a process of its own, and print its seconds and megabytes as JSON.

It imports only NumPy until it knows what to time, so that the peer's interpreter can run it too.
Arguments: the implementation ("peer" or "fit"), J, d, m, repeats, device.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from experiments.harness.memory import get_peak_megabytes

Step = Callable[[], object]


def build_linear_case(count: int, d: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Members, and outputs that are a random linear function of at most 1,000 parameters."""
    rng = np.random.default_rng(0)
    members = rng.standard_normal((count, d))
    used = min(d, 1_000, max(1, 20_000_000 // m))  # the matrix must not set the peak of memory
    return members, members[:, :used] @ (rng.standard_normal((used, m)) / np.sqrt(used))


def prepare_faki_fit(members: np.ndarray, outputs: np.ndarray, device: str) -> Step:
    """A whole `fit` of one stochastic step, with its set-up, its checks and its result."""
    import faki

    size = outputs.shape[1]
    warnings.simplefilter("ignore", faki.InversionWarning)
    settings = {"shifter": "stochastic", "schedule": 1, "seed": 0, "device": device, "progress": False}
    return lambda: faki.EKI(lambda _: outputs, np.ones(size), **settings).fit(members, np.zeros(size))  # type: ignore[arg-type]


def prepare_peer_step(members: np.ndarray, outputs: np.ndarray) -> Step:
    """iterative_ensemble_smoother, which has members as columns."""
    from iterative_ensemble_smoother import ESMDA

    def step() -> object:
        smoother = ESMDA(np.ones(len(outputs)), np.zeros(len(outputs)), alpha=10, seed=0)
        smoother.prepare_assimilation(Y=outputs, truncation=1.0)
        return smoother.assimilate_batch(X=members)

    return step


def main() -> None:
    implementation, *numbers, device = sys.argv[1:]
    count, d, m, repeats = map(int, numbers)
    if implementation != "peer":
        import faki.inversion  # noqa: F401  (loaded before the memory baseline is taken)
    baseline = get_peak_megabytes()
    members, outputs = build_linear_case(count, d, m)
    if implementation == "peer":
        prepare = partial(prepare_peer_step, np.ascontiguousarray(members.T), np.ascontiguousarray(outputs.T))
        del members, outputs
    else:
        prepare = partial(prepare_faki_fit, members, outputs, device)
    seconds = []
    for _ in range(repeats):
        step = prepare()
        start = time.perf_counter()
        step()
        seconds.append(time.perf_counter() - start)
        del step
    print(
        json.dumps({"seconds": min(seconds), "peak": get_peak_megabytes(), "growth": get_peak_megabytes() - baseline})
    )


if __name__ == "__main__":
    main()
