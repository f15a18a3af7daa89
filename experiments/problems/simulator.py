"""What the likelihood-free experiments need to know of a problem."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import faki


@dataclass(frozen=True)
class SimulatorProblem:
    """A batched simulator, and a prior given as a map from (J, d) standard normal draws."""

    names: Sequence[str]
    transform: Callable[[np.ndarray], np.ndarray]
    simulate: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # of y, for references alone

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def prior(self) -> faki.Prior:
        return faki.Prior.from_transform(self.transform, self.dim, names=list(self.names))

    def fit_geki(self, y: np.ndarray, size: int, seed: int, **options: Any) -> faki.Result:
        """GEKI with `size` members. Its warnings are left in the result."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", faki.InversionWarning)
            geki = faki.GEKI(self.simulate, seed=seed, progress=False, **options)
            return geki.fit(self.prior.sample(size, seed=seed), y)


def append_sd(data: np.ndarray) -> np.ndarray:
    """Each row of `data`, followed by its sample standard deviation."""
    return np.column_stack([data, data.std(1, ddof=1)])
