"""One ES-MDA step of iterative_ensemble_smoother 1.3, for an interpreter that has it and may lack torch.

Arguments: a folder, the number of steps, and a seed. The folder holds `members.npy`, which is replaced, and `data.npz`.
The step's CPU seconds and the peak memory are printed as JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from experiments.harness.memory import get_peak_megabytes


def main() -> None:
    from iterative_ensemble_smoother import ESMDA

    directory, steps, seed = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    members, data = np.load(directory / "members.npy"), dict(np.load(directory / "data.npz"))
    began = time.process_time()
    smoother = ESMDA(data["variances"], data["y"], alpha=steps, seed=seed)  # all steps inflate the noise alike
    smoother.prepare_assimilation(Y=data["outputs"].T, truncation=1.0)
    members = smoother.assimilate_batch(X=members.T).T
    seconds = time.process_time() - began
    np.save(directory / "members.npy", members)
    print(json.dumps({"seconds": seconds, "peak": get_peak_megabytes()}))


if __name__ == "__main__":
    main()
