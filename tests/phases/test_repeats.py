import numpy as np
import pytest

import faki


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
def test_repeated_run_gets_bitwise_identical_parameters():
    """The prior rounds each row by its index in the batch, as a matrix product may."""
    prior = faki.Prior.from_transform(lambda z: z * (1 + 1e-15 * np.arange(len(z))[:, None]), 2)
    run = faki.EKI(None, 0.01, emulator="auto", seed=0).start(prior.sample(20, seed=0), [0.5, 0.5])
    seen = np.empty((0, 2))
    for _ in range(3):
        members = run.ask()
        gaps = np.abs(members[:, None] - seen).max(2, initial=0)
        if (gaps < 1e-12).any():
            break
        seen = np.vstack([seen, members])
        run.tell(np.sin(2 * members) + members)
    assert gaps[gaps < 1e-12].tolist() in ([0], [0, 0])
