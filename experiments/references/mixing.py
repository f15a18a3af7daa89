"""Split R-hat and effective sample size of (draws, chains, d) arrays, by ArviZ."""

import warnings

import numpy as np


def measure_mixing(draws: np.ndarray) -> tuple[float, float]:
    """The largest rank-normalised split R-hat and the smallest bulk effective sample size over the parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about more chains than draws, which is the point of a batched sampler
        import arviz

        data = arviz.convert_to_dataset(draws.swapaxes(0, 1))
        return float(arviz.rhat(data)["x"].max()), float(arviz.ess(data)["x"].min())
