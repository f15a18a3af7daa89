"""How a forecast's variance changes with one observation less or more (Dausman and others, 2010).

The model and the likelihood's residuals are linearised over the posterior, which is taken to be Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lstsq


@dataclass(frozen=True)
class DataWorthAnalysis:
    min_extra_draw_count: int = 10  # beyond the number of inputs, for fitting slopes
    max_dense_size: int = 5000  # of correlated observations
    max_score_count: int = 2_000_000  # from which the precision is estimated
    # Fractions of the variance that a plane leaves unexplained
    max_forecast_nonlinearity: float = 0.1  # for extrapolating beyond `max_growth`
    max_output_nonlinearity: float = 0.5  # for using an observed output's slopes

    def compute_variance_growth(
        self,
        forecast: np.ndarray,
        outputs: np.ndarray,
        inputs: np.ndarray | None,
        compute_scores: Callable[[np.ndarray], Any],
        groups: list[np.ndarray],
        max_growth: float,
    ) -> tuple[np.ndarray, str]:
        """The factors by which the variance grows without each observation and then each group, and a caveat.

        Args:
            forecast, outputs: (n,) and (n, m) posterior draws.
            inputs: their (n, k) coordinates, in which the prior is standard normal, if those are known.
            compute_scores: gives the data's normal scores or None, with the same random numbers in every call.
            groups: the indices of each group's observations.
            max_growth: the factor without any data, or NaN.
        """
        count, size = outputs.shape
        if (precision := self._estimate_precision(compute_scores, outputs)) is None:
            caveat = " NaN marks figures that need a stored likelihood with at most 5,000 correlated observations."
            return np.full(size + len(groups), np.nan), caveat
        weigh = np.multiply if precision.ndim == 1 else np.matmul
        values = np.column_stack([forecast - forecast.mean(), outputs - outputs.mean(0)])
        # The first column of `slopes` is the forecast's, by variables that are standard normal under the posterior.
        if inputs is None or count <= inputs.shape[1] + self.min_extra_draw_count:
            slopes, noise_variance, is_nonlinear = values / (count - 1) ** 0.5, 0.0, np.zeros(size, bool)
            caveat = " The figures without an observation are rough, as no slopes could be fitted to the draws."
        else:
            design = inputs - inputs.mean(0)
            slopes = lstsq(design, values, lapack_driver="gelsy")[0]
            unexplained = np.square(values - design @ slopes).sum(0) / np.square(values).sum(0).clip(1e-300)
            information, axes = np.linalg.eigh(weigh(slopes[:, 1:], precision) @ slopes[:, 1:].T)
            slopes = (axes / np.sqrt(1 + information.clip(0))).T @ slopes
            noise_variance = unexplained[0] * forecast.var() * count / (count - 1 - design.shape[1])
            is_nonlinear = unexplained[1:] > self.max_output_nonlinearity
            max_growth = max_growth if unexplained[0] > self.max_forecast_nonlinearity else np.nan
            caveat = (
                " NaN marks an observation that is far from linear over the posterior." if any(is_nonlinear) else ""
            )
        target, scores = slopes[:, 0], weigh(slopes[:, 1:], precision)

        def compute_growth(whitened: np.ndarray) -> np.ndarray:
            """For each column. Twice the sampling variance of the forecast's slopes is removed from its covariance."""
            leverages = np.square(whitened).sum(0)
            significant = (np.square(target @ whitened) - 2 * noise_variance / count * leverages).clip(0)
            growth = np.divide(significant, 1 - leverages, out=np.full(len(leverages), np.inf), where=leverages < 1)
            return growth / (target @ target + noise_variance)

        diagonal = precision if precision.ndim == 1 else precision.diagonal()
        whitened = scores / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        growths = compute_growth(whitened).tolist()
        for group in groups:
            block = whitened[:, group]
            if precision.ndim == 2:
                block = np.linalg.solve(np.linalg.cholesky(precision[np.ix_(group, group)]), scores[:, group].T).T
            axes, singular_values, _ = np.linalg.svd(block, full_matrices=False)
            growths.append(compute_growth(axes * singular_values).sum())
        factors = np.fmin(1 + np.array(growths), np.maximum(max_growth, 1))
        factors[np.isinf(factors) | [*is_nonlinear, *(is_nonlinear[group].any() for group in groups)]] = np.nan
        return factors, caveat

    def _estimate_precision(
        self, compute_scores: Callable[[np.ndarray], Any], outputs: np.ndarray
    ) -> np.ndarray | None:
        """The precision of the noise, from the mean slopes of the normal scores. A limit that never binds has none.

        Returns:
            The (m,) diagonal for independent observations, or else the (m, m) matrix; None if that is unavailable.
        """
        outputs = outputs[: max(32, self.max_score_count // outputs.shape[1])]
        if (scores := compute_scores(outputs)) is None:
            return None
        size, steps = outputs.shape[1], 1e-3 * outputs.std(0)
        # Each output is perturbed in about half of the rows. Any response in the other rows shows a correlation.
        is_perturbed = np.random.default_rng(0).random(outputs.shape) < 0.5
        is_perturbed[:2] = [[True], [False]]
        changes = compute_scores(outputs + steps * is_perturbed) - scores
        if not changes[~is_perturbed].any():
            return np.square(changes.sum(0) / is_perturbed.sum(0) / np.where(steps > 0, steps, np.inf))
        if size > self.max_dense_size:
            return None
        # A constant output has no sd to scale its step, but the others are conditioned on it.
        steps = np.where(steps > 0, steps, 1e-6 * abs(outputs[0]) + (outputs[0] == 0))
        mean = np.tile(outputs.mean(0), (size, 1))
        slopes = (compute_scores(mean + np.diag(steps)) - compute_scores(mean)) / steps[:, None]
        return slopes @ slopes.T


def compute_variance_reduction(forecast: np.ndarray, outputs: np.ndarray, noise_sd: np.ndarray) -> np.ndarray:
    """The (k,) factors by which the variance shrinks if one output is measured, from (n,) and (n, k) draws."""
    forecast, anomalies = forecast - forecast.mean(), np.ma.masked_invalid(outputs).anom(0).filled(0)
    total = np.square(anomalies).sum(0) + (len(outputs) - 1) * np.square(noise_sd)
    shared = np.square(forecast @ anomalies) / (forecast @ forecast)
    return (1 - np.divide(shared, total, out=np.zeros_like(shared), where=total > 0)).clip(0, 1)
