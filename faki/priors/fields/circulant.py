"""A field on a grid as part of a periodic one, by circulant embedding (Dietrich and Newsam, 1997).

The modes are those of the Hartley transform, which is real, and is its own transpose and inverse.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from faki.priors.fields.correlation import compute_matern, find_decorrelation_distance


@dataclass(frozen=True, kw_only=True)
class CirculantConfig:
    """Stored fields depend on the first four values. Variances are fractions of the field's."""

    max_wrapped_correlation: float = 3e-3  # between opposite edges, by way of the padding
    max_negative_variance: float = 3e-3  # that leaving out the negative eigenvalues may add
    max_dropped_variance: float = 1e-3  # that leaving out the smallest modes may remove
    max_size_ratio: int = 8  # times the cells: a larger periodic grid is slower than Vecchia's approximation
    tolerance: float = 1e-2  # in sds: values that are reproduced this well in every cell count as inverted
    max_iterations: int = 500  # of conjugate gradients
    damping: float = 0.1  # in sds: `solve_damped` drops a change in the modes that vary less
    damped_iterations: int = 12  # which make all but about 1% of a change; later steps make up for the rest


@dataclass(frozen=True, eq=False)
class Circulant:
    spectrum: Tensor  # the eigenvalues in the shape of the periodic grid, with 0 for the modes that are left out
    modes: Tensor  # (dim,) flat indices in that grid
    cells: Tensor  # (n,) the same for the field's cells
    config: CirculantConfig

    @property
    def dim(self) -> int:
        return len(self.modes)

    def multiply(self, normal: Tensor) -> Tensor:
        return self._apply_hartley(normal * self.spectrum.take(self.modes).sqrt().to(normal), self.modes, self.cells)

    def multiply_transposed(self, values: Tensor) -> Tensor:
        return self._apply_hartley(values, self.cells, self.modes) * self.spectrum.take(self.modes).sqrt().to(values)

    def solve(self, values: Tensor) -> Tensor:
        """Least squares by conjugate gradients, which finds the least periodic field that has these values.

        The shortest coordinates solve a system that is too ill-conditioned. These are about as long as a draw's.
        An exact draw of the Matérn field has the dropped modes too, so it cannot be reproduced. It gets the first
        iterate whose residual those modes explain.
        """
        precision, residual = 1 / self.spectrum.take(self.modes).to(values), values.clone()
        normal, previous = values.new_zeros(len(values), self.dim), values.new_ones(len(values), 1)
        direction, approximate = torch.zeros_like(normal), torch.full_like(normal, math.nan)
        for _ in range(self.config.max_iterations):
            is_active = residual.abs().amax(1, keepdim=True) > self.config.tolerance
            if not is_active.any():
                break
            gradient = self.multiply_transposed(residual)
            product = (precision * gradient.square()).sum(1, keepdim=True)
            direction, previous = (precision * gradient + product / previous * direction).where(is_active, 0.0), product
            image = self.multiply(direction)
            step = (product / image.square().sum(1, keepdim=True)).where(is_active, 0.0)
            normal, residual = normal + step * direction, residual - step * image
            is_explained = residual.square().mean(1, keepdim=True) <= self.config.max_dropped_variance
            approximate = normal.where(is_explained & approximate[:, :1].isnan(), approximate)
        return normal.where(residual.abs().amax(1, keepdim=True) <= self.config.tolerance, approximate)

    def solve_damped(self, changes: Tensor) -> Tensor:
        """(AᵀA + λ² I)⁻¹ Aᵀ x for each row x, by conjugate gradients with the spectrum as preconditioner.

        The root A leaves out the roughest modes, and a tapered change has some of them, so it has no exact solution.
        """
        variances = self.spectrum.take(self.modes).to(changes) + 1  # the 1 keeps rough modes from growing first
        residual, previous = self.multiply_transposed(changes), changes.new_ones(len(changes), 1)
        normal = direction = torch.zeros_like(residual)
        for _ in range(self.config.damped_iterations):
            product = (residual.square() / variances).sum(1, keepdim=True)
            direction, previous = residual / variances + (product / previous).nan_to_num(0.0) * direction, product
            image = self.multiply_transposed(self.multiply(direction)) + self.config.damping**2 * direction
            step = (product / (direction * image).sum(1, keepdim=True)).nan_to_num(0.0)  # 0 / 0 where nothing changes
            normal, residual = normal + step * direction, residual - step * image
        return normal

    def _apply_hartley(self, rows: Tensor, source: Tensor, target: Tensor) -> Tensor:
        flat = rows.new_zeros(len(rows), self.spectrum.numel()).index_copy_(1, source.to(rows.device), rows)
        transform = torch.fft.fftn(flat.view(len(rows), *self.spectrum.shape), self.spectrum.shape, norm="ortho")
        result: Tensor = (transform.real - transform.imag).flatten(1).index_select(1, target.to(rows.device))
        return result


def build_circulant(
    cells: np.ndarray, scaling: np.ndarray, smoothness: float, config: CirculantConfig = CirculantConfig()
) -> Circulant | None:
    """For (n, k) indices, where `cells @ scaling` is in lengths. None if no periodic grid of modest size will do."""
    cells = cells - cells.min(0)
    sizes = cells.max(0) + 1
    padding = np.ceil(
        find_decorrelation_distance(config.max_wrapped_correlation, smoothness)
        * np.linalg.norm(np.linalg.inv(scaling), axis=0)
    )
    # Twice an axis holds every lag, but only twice the reach is sure to give positive eigenvalues.
    for padded in (
        np.minimum(sizes + padding, 2 * sizes - 1),
        np.where(sizes > 1, np.maximum(sizes, padding) + padding, 1),
    ):
        if math.prod(padded.tolist()) > config.max_size_ratio * len(cells):
            break
        shape = [next_fast_len(int(size), real=True) for size in padded]
        lags = np.stack(np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij"), axis=-1)
        spectrum = torch.fft.fftn(compute_matern(torch.from_numpy(lags @ scaling).norm(dim=-1), smoothness)).real
        variance = float(spectrum.flatten()[1:].mean())  # so that a field far longer than its grid is not made flat
        if (
            variance > config.max_dropped_variance
            and -spectrum.clamp(max=0).mean() <= config.max_negative_variance * variance
        ):
            is_kept = spectrum > _find_cutoff(spectrum, config.max_dropped_variance * variance)
            indices = torch.from_numpy(np.ravel_multi_index(tuple(cells.T), shape))
            return Circulant(spectrum * is_kept, is_kept.flatten().nonzero()[:, 0], indices, config)
    return None


def _find_cutoff(spectrum: Tensor, dropped: float) -> float:
    """The eigenvalue below which modes are dropped. It is one of a fixed series, so that rounding splits no tie."""
    cutoff, positive = 0.9, spectrum.clamp_min(0)
    while positive.where(positive <= cutoff, 0.0).mean() > dropped:
        cutoff /= 1.5
    return cutoff
