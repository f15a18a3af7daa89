"""Distributions of dependent numbers. Each may have batch dimensions before its last.

The Dirichlet is built from independent beta variables, as in Connor and Mosimann (1969).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as td

from faki.networks.descent import enable_autograd
from faki.numerics.arrays import to_tensor
from faki.numerics.linalg import factor_cholesky
from faki.numerics.statistics import compute_normal_quantile
from faki.priors.coordinates import MatrixLink, multiply_vectors
from faki.priors.marginals import Marginal, get_distribution_format, get_torch_support
from faki.priors.parts import Part, Recipe, copy_to_host

_FLOAT32_TOLERANCE = 1e-5  # in sds, or of a sum that is 1
_TINY = 1e-300


class Elliptical(Part):
    """A multivariate Student-t with `df` degrees of freedom and a scale `matrix`; without `df`, a normal."""

    def __init__(self, centre: Tensor, matrix: Tensor, df: float | None = None) -> None:
        self._centre, self._matrix, self._df = centre, matrix, df
        self.shape = self.normal_shape = tuple(centre.shape)
        self._scale = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        if not ((self._scale > 0).all() and matrix.isfinite().all() and centre.isfinite().all()):
            raise ValueError("its mean must be finite and its variances positive; give a fixed parameter as a number")
        correlation = matrix / self._scale[..., None] / self._scale[..., None, :]
        self._root, is_valid = factor_cholesky(correlation)
        if not is_valid.all():  # singular, as the covariance of a smooth field is
            variances, axes = torch.linalg.eigh(correlation)
            self._root = axes * variances.clamp_min(0).sqrt()[..., None, :] @ axes.mT
        self.link = MatrixLink(self._root.reshape(-1, *self._root.shape[-2:]), centre.numel())

    def to_recipe(self) -> Recipe:
        return {"name": "elliptical", "centre": self._centre, "matrix": self._matrix, "df": self._df}

    def from_normal(self, normal: Tensor) -> Tensor:
        standard = multiply_vectors(self._root, self._stretch(normal))
        return self._centre.to(normal.device) + self._scale.to(normal.device) * standard

    def compute_marginals(self, normal: Tensor) -> Tensor:
        standard = self._stretch(normal[..., None])[..., 0]
        return self._centre.to(normal.device) + self._scale.to(normal.device) * standard

    def to_normal(self, values: Tensor) -> Tensor:
        standard = (values.cpu() - self._centre) / self._scale
        white = multiply_vectors(self._inverse, standard)
        rounding = torch.finfo(torch.float32).eps * (self._centre / self._scale).abs().sum(-1, keepdim=True)
        tolerance = _FLOAT32_TOLERANCE * (1 + standard.abs()) + rounding
        is_in_range = (multiply_vectors(self._root, white) - standard).abs() <= tolerance
        normal = white if self._df is None else _convert_to_normal(white, self._df)
        return normal.where(is_in_range, math.nan).to(values.device)

    def apply_metric(self, normal: Tensor) -> Tensor:
        root, variances = self._root.to(normal), self._scale.square().to(normal)
        return multiply_vectors(root.mT, variances / variances.mean() * multiply_vectors(root, normal))

    def _stretch(self, normal: Tensor) -> Tensor:
        return normal if self._df is None else _convert_to_student(normal, self._df)

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.linalg.pinv(self._root, rtol=1e-7)  # the square root of an eigenvalue's rounding error


def _convert_to_student(normal: Tensor, df: float) -> Tensor:
    """Student-t vectors in the directions of normal ones, whose lengths have the same quantiles.

    In k dimensions |normal|² is χ²(k), and |t|² / (|t|² + df) is Beta(k/2, df/2).
    """
    half, squares = normal.shape[-1] / 2, normal.detach().square().sum(-1, keepdim=True).clamp_min(_TINY).cpu().numpy()
    below, above = special.gammainc(half, squares / 2), special.gammaincc(half, squares / 2).clip(_TINY)
    fraction, complement = special.betaincinv(half, df / 2, below), special.betaincinv(df / 2, half, above).clip(_TINY)
    odds = np.where(below < above, fraction / (1 - fraction).clip(_TINY), (1 - complement) / complement)
    return normal * normal.new_tensor(np.sqrt(df * odds / squares))


def _convert_to_normal(student: Tensor, df: float) -> Tensor:
    half, squares = student.shape[-1] / 2, student.square().sum(-1, keepdim=True).clamp_min(_TINY).numpy()
    below = special.betainc(half, df / 2, squares / (squares + df))
    above = special.betainc(df / 2, half, df / (squares + df))
    lengths = 2 * np.where(below < above, special.gammaincinv(half, below), special.gammainccinv(half, above))
    return student * student.new_tensor(np.sqrt(lengths / squares))


class Dirichlet(Part):
    """k fractions that sum to 1, from k − 1 coordinates by stick-breaking with beta distributions."""

    support = (0.0, 1.0)

    def __init__(self, concentration: Tensor) -> None:
        self._concentration = concentration
        self.shape = tuple(concentration.shape)
        self.normal_shape = (*self.shape[:-1], self.shape[-1] - 1)
        self._alphas, self._betas = concentration[..., :-1].numpy(), _sum_suffixes(concentration)[..., 1:].numpy()
        # The remainder has its own quantiles, since 1 − fraction loses a small one.
        self._fraction = Marginal(stats.beta(self._alphas, self._betas))
        self._remainder = Marginal(stats.beta(self._betas, self._alphas))
        self.link = _FractionLink(self, concentration)

    def to_recipe(self) -> Recipe:
        return {"name": "dirichlet", "concentration": self._concentration}

    def from_normal(self, normal: Tensor) -> Tensor:
        ones = torch.ones_like(normal[..., :1])
        remainders = torch.cat([ones, self._remainder.from_normal(-normal).cumprod(-1)], dim=-1)
        return remainders * torch.cat([self._fraction.from_normal(normal), ones], dim=-1)

    def to_normal(self, values: Tensor) -> Tensor:
        fractions = values.cpu()
        remainders = _sum_suffixes(fractions)
        below = special.betainc(self._alphas, self._betas, (fractions / remainders)[..., :-1].numpy())
        above = special.betainc(self._betas, self._alphas, (remainders[..., 1:] / remainders[..., :-1]).numpy())
        normal = compute_normal_quantile(torch.from_numpy(below), torch.from_numpy(above))
        return normal.where((remainders[..., :1] - 1).abs() <= _FLOAT32_TOLERANCE, math.nan).to(values.device)


class _FractionLink:
    """Each fraction's normal score under its beta marginal. Updated fractions are normalised again."""

    def __init__(self, part: Dirichlet, concentration: Tensor) -> None:
        self._part, self.size = part, concentration.numel()
        self._marginal = Marginal(
            stats.beta(concentration.numpy(), (concentration.sum(-1, keepdim=True) - concentration).numpy())
        )

    def values(self, normal: Tensor) -> Tensor:
        fractions = self._part.from_normal(normal.reshape(-1, *self._part.normal_shape))
        return self._marginal.to_normal(fractions.clamp(_TINY, 1 - 1e-16)).flatten(1)

    def update_coordinates(self, normal: Tensor, before: Tensor, after: Tensor) -> Tensor:
        fractions = self._marginal.from_normal(after.reshape(-1, *self._part.shape)).clamp_min(_TINY)
        moved = self._part.to_normal(fractions / fractions.sum(-1, keepdim=True)).flatten(1)
        return torch.where(moved.isfinite(), moved, normal)


def _sum_suffixes(values: Tensor) -> Tensor:
    return values.flip(-1).cumsum(-1).flip(-1)


class TransformedPart(Part):
    """A torch `TransformedDistribution` with no quantile function of its own, as its transforms of its `base`."""

    def __init__(self, distribution: td.TransformedDistribution, base: Part) -> None:
        self._base, self._transform = base, td.ComposeTransform(distribution.transforms)
        self._base_shape = distribution.base_dist.batch_shape + distribution.base_dist.event_shape
        self._format = get_distribution_format(distribution)
        self._full_shape = distribution.batch_shape + distribution.event_shape
        self.shape = () if self._full_shape.numel() == 1 else tuple(self._full_shape)
        self.normal_shape, self.discrete, self.link = base.normal_shape, base.discrete, base.link
        self.support = get_torch_support(distribution)
        probes = copy_to_host(np.multiply.outer(np.linspace(-4, 4, 33), np.ones(self.normal_shape)))
        self.is_fractional = self.discrete and bool(self.from_normal(probes).frac().any())

    @enable_autograd()
    def from_normal(self, normal: Tensor) -> Tensor:
        base = self._base.from_normal(normal).reshape(-1, *self._base_shape)
        values = self._transform(self._format.export(base))
        return to_tensor(values, "The prior's transform", normal.device, copy=False).reshape(-1, *self.shape)

    @enable_autograd()
    def to_normal(self, values: Tensor) -> Tensor:
        inverted = self._transform.inv(self._format.export(values.reshape(-1, *self._full_shape)))
        base = to_tensor(inverted, "The prior's transform", values.device, copy=False)
        return self._base.to_normal(base.reshape(-1, *self._base.shape))

    def apply_metric(self, normal: Tensor) -> Tensor:
        return self._base.apply_metric(normal)


def build_joint(distribution: Any) -> Part | None:
    """None for any other distribution."""
    if isinstance(distribution, td.MultivariateNormal | td.LowRankMultivariateNormal):
        return Elliptical(copy_to_host(distribution.loc), _compute_torch_covariance(distribution))
    if isinstance(distribution, td.Dirichlet):
        return Dirichlet(copy_to_host(distribution.concentration))
    kind = type(distribution).__name__  # SciPy's frozen classes are private
    if kind == "multivariate_normal_frozen":
        return Elliptical(copy_to_host(distribution.mean), copy_to_host(distribution.cov))
    if kind == "multivariate_t_frozen":
        return Elliptical(copy_to_host(distribution.loc), copy_to_host(distribution.shape), float(distribution.df))
    return Dirichlet(copy_to_host(distribution.alpha)) if kind == "dirichlet_frozen" else None


def _compute_torch_covariance(distribution: td.MultivariateNormal | td.LowRankMultivariateNormal) -> Tensor:
    """From the factors, so that it is positive definite in float64 too."""
    if isinstance(distribution, td.MultivariateNormal):
        root = copy_to_host(distribution.scale_tril)
        return root @ root.mT
    factor = copy_to_host(distribution.cov_factor)
    return factor @ factor.mT + copy_to_host(distribution.cov_diag).diag_embed()
