"""Time one fit with the faki of a given checkout, in a process of its own, and write it to an `.npz` file.

Arguments: the checkout, the output file, and a JSON object with `case`, `member_count`, `seed`, `device` and `quick`.
"""

import json
import sys
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np


def main() -> None:
    checkout, output_path, request = Path(sys.argv[1]).resolve(), sys.argv[2], json.loads(sys.argv[3])
    sys.path.insert(0, str(checkout))  # `experiments` is imported already, so only faki comes from there
    import faki
    from experiments.benchmark.faki_fits import time_plain_call, time_sweeps, warm_up
    from experiments.benchmark.tasks import build_task

    if Path(faki.__file__).resolve().parents[1] != checkout:
        raise RuntimeError(f"Expected the faki of {checkout}, but imported {faki.__file__}.")
    warnings.simplefilter("ignore", faki.InversionWarning)
    case, member_count, seed, device = (request[key] for key in ("case", "member_count", "seed", "device"))
    warm_up(device)
    if case == "plain":
        fit = time_plain_call(
            member_count, seed, device, max_evaluations=3 * member_count if request["quick"] else None
        )
    else:
        fit = time_sweeps(build_task(case, device), member_count, seed, request["quick"])
    np.savez(output_path, **asdict(fit))


if __name__ == "__main__":
    main()
