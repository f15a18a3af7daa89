"""A Matérn 3/2 field with an unknown length and sd, seen through a linear model, with exact posterior draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal, special, stats

import faki

LOG_SD, NOISE_SD, OBSERVATION_COUNT = 0.6, 0.1, 34


@dataclass(frozen=True)
class HierarchicalProblem:
    """A square grid whose median length is `median_length`. Each datum is one cell, or a Gaussian-weighted average."""

    side: int
    median_length: float
    window: float = 0.0  # the sd of the weights, in cells; 0 for point measurements
    data_number: int = 1

    @cached_property
    def prior(self) -> faki.Prior:
        length, sd = stats.lognorm(LOG_SD, scale=self.median_length), stats.lognorm(LOG_SD)
        return faki.Prior({"k": faki.Field((self.side, self.side), length, sd=sd)})

    @cached_property
    def matrix(self) -> np.ndarray:
        """The (m, cells) model."""
        cells = np.argwhere(np.ones((self.side, self.side)))
        centres = np.random.default_rng(self.data_number).choice(cells, OBSERVATION_COUNT, replace=False)
        return special.softmax(-((centres[:, None] - cells) ** 2).sum(2) / (2 * self.window**2 + 1e-9), axis=1)

    @cached_property
    def y(self) -> np.ndarray:
        outputs = self.forward(np.asarray(self.prior.sample(1, seed=self.data_number).values))[0]
        return outputs + np.random.default_rng(self.data_number).normal(0, NOISE_SD, OBSERVATION_COUNT)

    def forward(self, fields: np.ndarray) -> np.ndarray:
        return fields @ self.matrix.T

    def compute_errors(self, result: faki.Result) -> tuple[float, float]:
        """The scores of the hyperparameters and of the cells, against quadrature over the length and the sd."""
        levels, axis = np.array([0.025, 0.16, 0.5, 0.84, 0.975]), np.linspace(-4.5, 4.5, 91)
        lags = np.sqrt(3) * np.hypot(*np.ogrid[1 - self.side : self.side, 1 - self.side : self.side])
        variances, log_weights, decompositions = np.exp(2 * LOG_SD * axis)[:, None], [], []
        for length in self.median_length * np.exp(LOG_SD * axis):
            kernel, images = (1 + lags / length) * np.exp(-lags / length), self.matrix.reshape(-1, self.side, self.side)
            cross = signal.fftconvolve(images, kernel[None], "same", axes=(1, 2)).reshape(self.matrix.shape)
            eigenvalues, axes = np.linalg.eigh(self.forward(cross))
            totals = variances * eigenvalues + NOISE_SD**2
            log_weights.append(-(np.log(totals) + (self.y @ axes) ** 2 / totals).sum(1) / 2)
            decompositions.append((variances / totals, self.y @ axes, axes.T @ cross))
        weights = special.softmax(np.array(log_weights) - (axis[:, None] ** 2 + axis**2) / 2)
        scores = np.log([result["k.length"] / self.median_length, result["k.sd"]]) / LOG_SD
        probabilities = [
            np.interp(np.quantile(each, levels), axis + 0.05, marginal.cumsum())
            for each, marginal in zip(scores, (weights.sum(1), weights.sum(0)), strict=True)
        ]
        quantiles, cell_probabilities = np.quantile(result.samples, levels, axis=0), 0.0
        for row, (gains, data, cross) in zip(weights, decompositions, strict=True):
            is_kept = row > 1e-5
            stds = np.sqrt(variances[is_kept] * (1 - gains[is_kept] @ cross**2))
            standard = (quantiles[:, None] - gains[is_kept] * data @ cross) / stds
            cell_probabilities += row[is_kept] @ special.ndtr(standard) / weights[weights > 1e-5].sum()
        errors = (
            special.ndtri(each) - special.ndtri(levels) for each in (probabilities, np.transpose(cell_probabilities))
        )
        return tuple(float(np.abs(each).max()) for each in errors)
