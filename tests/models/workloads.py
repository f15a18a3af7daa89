"""Models for worker processes, which import this file and not pytest."""

import os
import signal
import time


def add_noise(x, rng):
    return x + 0.01 * rng.normal(size=2)


def add_tensor_noise(x, rng):
    return x + x.new_empty(x.shape).uniform_(generator=rng) / 10


def kill_once(marker, x, rng):
    """The first call after `marker` appears kills its process."""
    try:
        marker.unlink()
    except FileNotFoundError:
        return add_noise(x, rng)
    os.kill(os.getpid(), signal.SIGKILL)


def crash_on_member_2(x):
    if x[0] == 4:
        os._exit(7)
    return x * float(os.environ.get("FACTOR", 1))


def hang_on_member_2(x):
    time.sleep(1000 * (x[0] == 4))
    return x


def set_factor(factor):
    os.environ["FACTOR"] = factor
