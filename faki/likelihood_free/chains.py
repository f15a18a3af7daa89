"""What the pseudo-marginal sampler returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from tabulate import tabulate

from faki.report.arviz import build_data_tree, split_variables
from faki.sampling.convergence import compute_multivariate_ess, compute_r_hat

_MAX_R_HAT = 1.05
_MIN_ESS = 100
_MAX_NOISE = 3.0


@dataclass(frozen=True, repr=False, eq=False)
class Chains:
    """Markov chains after their warm-up, as NumPy arrays in the user's units.

    `pseudo_marginal` returns them, and has an example.

    Attributes:
        draws, names: the (chains, draws, d) parameters, and their d names.
        log_likelihood: the (chains, draws) estimates that the draws were accepted with.
        acceptance: the (chains,) fractions of proposals that were accepted.
        noise: the standard deviation of the log-likelihood estimate at the end of the warm-up. Aim at 1 to 2.
        n_evaluations, n_failed: the calls of the log-likelihood, warm-up included, and how many returned NaN.
        seed: the seed that was given or drawn.
    """

    draws: np.ndarray
    names: list[str]
    log_likelihood: np.ndarray
    acceptance: np.ndarray
    noise: float
    n_evaluations: int
    n_failed: int
    seed: int

    @property
    def samples(self) -> np.ndarray:
        """The (chains · draws, d) draws of all chains."""
        return self.draws.reshape(-1, len(self.names))

    @property
    def mean(self) -> np.ndarray:
        """The (d,) posterior mean."""
        return self.samples.mean(0)

    @property
    def std(self) -> np.ndarray:
        """The (d,) posterior standard deviations."""
        return self.samples.std(0, ddof=1)

    @cached_property
    def r_hat(self) -> np.ndarray:
        """The (d,) rank-normalised split R-hats, which are near 1 when the chains agree."""
        return compute_r_hat(self.draws)

    @cached_property
    def ess(self) -> float:
        """The multivariate effective sample size of all chains together."""
        return compute_multivariate_ess(self.draws)

    @property
    def converged(self) -> bool:
        """Whether the effective sample size is 100 or more, and R-hat 1.05 or less for every parameter that varies."""
        return self.ess >= _MIN_ESS and self._max_r_hat <= _MAX_R_HAT

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the draws."""
        messages = []
        if not self.converged:
            remedy = "Run longer chains and a longer warm-up, or start nearer the posterior with initial=."
            if self.noise > _MAX_NOISE:
                remedy = (
                    f"The log-likelihood estimate has a standard deviation of {self.noise:.2g}, and chains stick above "
                    "about 2: use more simulations for each estimate, fewer statistics or a wider kernel."
                )
            messages.append(f"The chains have not mixed: R-hat {self._max_r_hat:.3g}, ESS {self.ess:.0f}. {remedy}")
        if self.n_failed:
            messages.append(
                f"{self.n_failed} of {self.n_evaluations} estimates were NaN, and counted as zero likelihood."
            )
        return messages

    @property
    def _max_r_hat(self) -> float:
        varying = np.ptp(self.samples, axis=0) > 0
        return float(self.r_hat[varying].max()) if varying.any() else np.inf

    def summary(self) -> str:
        """A table of the parameters, with the diagnostics and warnings."""
        rows = zip(
            self.names,
            self.mean,
            self.std,
            *np.quantile(self.samples, [0.05, 0.5, 0.95], axis=0),
            self.r_hat,
            strict=True,
        )
        header = ["", "mean", "sd", "5%", "50%", "95%", "R-hat"]
        table = tabulate(rows, header, tablefmt="plain", floatfmt=".4g", disable_numparse=[0])
        return "\n".join([repr(self), table, *(f"Warning: {text}" for text in self.warnings)])

    def to_arviz(self) -> Any:
        """ArviZ's container with the draws, and their likelihood estimates among the sample statistics."""
        data = build_data_tree(
            posterior=split_variables(self.names, self.draws),
            sample_stats={"log_likelihood_estimate": self.log_likelihood.copy()},
        )
        data.posterior.attrs.update(inference_library="faki", seed=str(self.seed), warnings="\n".join(self.warnings))
        return data

    def __repr__(self) -> str:
        chains, draws, _ = self.draws.shape
        return (
            f"Chains({chains} × {draws} draws, acceptance {self.acceptance.mean():.2f}, ESS {self.ess:.0f}, "
            f"R-hat {self._max_r_hat:.3f}, noise {self.noise:.2g})"
        )
