"""The invertible layers of a learnt prior, and their fit. Each consists of arrays, so that a file can hold it.

A density needs only `forward`, so `inverse` may return NaN for its log determinant.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from scipy.optimize import elementwise
from torch import Tensor

from faki.flows.frames import ALL, Frame, LayerStack, Prepared, compute_frames
from faki.flows.order_search import search_layer
from faki.flows.polynomial_layer import MAX_DEGREE, PolynomialLayer, Structure, encode_terms, mask_padding
from faki.flows.term_selection import PolynomialConfig
from faki.numerics.statistics import UNDERFLOW_Z, compute_normal_cdf, compute_normal_quantile
from faki.priors.parts import Recipe
from faki.sampling.mixture import compute_weighted_moments, run_em


@dataclass(frozen=True, kw_only=True)
class LayerConfig:
    parameter_penalty: float = 2.0  # nats for each parameter: twice its gain by chance
    min_polynomial_samples: int = 20
    component_counts: tuple[int, ...] = (1, 2, 3, 4, 6, 9, 13, 18)
    max_failure_count: int = 2  # consecutive component counts without a gain
    max_em_iterations: int = 150
    em_tolerance: float = 5e-4  # nats for each sample
    pooled_sample_count: float = 2.0  # weight of the pooled covariance in each component, so that none collapses
    variance_floor: float = 1e-12  # the columns have unit scale


@dataclass(frozen=True, eq=False)
class MarginalLayer:
    """A Yeo–Johnson (2000) transform of each column, then standardisation, then a probit for the uniform columns."""

    table: Tensor  # (4, d): the exponents, the means, the sds, and 1 where a column is uniform in [0, 1]

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        exponents, means, sds, is_uniform = self.table
        values, log_slopes = apply_yeo_johnson(x, exponents)
        z, epsilon = (values - means) / sds, torch.finfo(x.dtype).eps
        z = torch.special.ndtri(z.clamp(epsilon, 1 - epsilon)).where(is_uniform > 0, z)
        return z, (log_slopes - sds.log() + is_uniform * (z.square() + math.log(2 * math.pi)) / 2).sum(1)

    def inverse(self, z: Tensor) -> tuple[Tensor, float]:
        exponents, means, sds, is_uniform = self.table
        values = means + sds * compute_normal_cdf(z).where(is_uniform > 0, z)
        powers = torch.where(values < 0, 2 - exponents, exponents)
        return ((values.abs() * powers).log1p() / powers).expm1().copysign(values), math.nan


def apply_yeo_johnson(x: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """Return the transformed values and the logarithms of their derivatives."""
    logs, powers = x.abs().log1p(), torch.where(x < 0, 2 - exponents, exponents)
    return ((powers * logs).expm1() / powers).copysign(x), (powers - 1) * logs


@dataclass(frozen=True, eq=False)
class RosenblattMap:
    """A Gaussian mixture as a flow: each column's normal score under its exact conditional distribution."""

    log_weights: Tensor  # (k,)
    means: Tensor  # (k, d)
    roots: Tensor  # (k, d, d), the Cholesky factors of the covariances

    @property
    def term_count(self) -> int:
        """The number of fitted parameters."""
        count, dimension = self.means.shape
        return count * (dimension + 1) * (dimension + 2) // 2 - 1

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return standard normal coordinates, and the log determinant of the map to them."""
        white, terms = self._whiten(x)
        z = white[0]
        if len(self.means) > 1:
            weights = (self.log_weights[:, None, None] + terms.cumsum(2) - terms).log_softmax(0)
            below, above = ((weights + torch.special.log_ndtr(side)).logsumexp(0).exp() for side in (white, -white))
            z = compute_normal_quantile(below, above).clamp(-UNDERFLOW_Z, UNDERFLOW_Z)
        return z, (self.log_weights[:, None] + terms.sum(2)).logsumexp(0) + z.square().sum(1) / 2

    def inverse(self, z: Tensor) -> tuple[Tensor, float]:
        if len(self.means) == 1:
            return self.means + z @ self.roots[0].T, math.nan
        x, white = torch.empty_like(z), z.new_zeros(len(self.means), *z.shape)
        weights = self.log_weights[:, None].repeat(1, len(z))
        for column in range(z.shape[1]):
            centres = self.means[:, column, None] + (white @ self.roots[:, column, :, None])[..., 0]
            sds = self.roots[:, column, column, None]
            x[:, column] = _solve_quantiles(weights.log_softmax(0), centres, sds, z[:, column])
            white[..., column] = (x[:, column] - centres) / sds
            weights = weights - white[..., column].square() / 2 - sds.log()
        return x, math.nan

    def compute_log_joint(self, x: Tensor) -> Tensor:
        """Return the (n, k) log densities of a sample and its component, less the normal's constant."""
        return self.log_weights + self._whiten(x)[1].sum(2).T

    def _whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (k, n, d) innovations under each component, and their log densities."""
        white = torch.linalg.solve_triangular(self.roots, (x - self.means[:, None]).mT, upper=False).mT
        return white, -white.square() / 2 - self.roots.diagonal(dim1=1, dim2=2).log()[:, None]


def _solve_quantiles(log_weights: Tensor, centres: Tensor, sds: Tensor, z: Tensor) -> Tensor:
    """Return the Φ(z)-quantiles of n mixtures (k, n). The upper tail is mirrored, which keeps its precision."""
    sign = torch.where(z > 0, -1.0, 1.0)
    centres, z = sign * centres, sign * z

    def compute_errors(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_cdfs = torch.special.log_ndtr((torch.from_numpy(x) - centres[:, rows]) / sds)
        return ((log_weights[:, rows] + log_cdfs).logsumexp(0) - torch.special.log_ndtr(z[rows])).numpy()

    bracket = (centres + sds * (z - 1)).amin(0).numpy(), (centres + sds * (z + 1)).amax(0).numpy()
    root = elementwise.find_root(compute_errors, bracket, args=(np.arange(len(z)),), tolerances={"fatol": 1e-12})
    return sign * torch.from_numpy(root.x)


@dataclass(frozen=True, eq=False)
class PolynomialMap:
    """A linear map, and then a polynomial autoregressive layer in the leading coordinates, which straightens ridges."""

    matrix: Tensor
    terms: list[Any]  # of the shift and of the log-scale: tensors or, in older files, lists of each term's factors
    coefficients: list[Tensor]
    order: list[int]
    samples: Tensor  # in the leading coordinates; the polynomials are followed a little beyond them

    @classmethod
    def fit(cls, x: Tensor) -> "PolynomialMap | None":
        """The map that makes standardised (n, d) `x` most Gaussian, or None if no map gains significantly."""
        frames = (replace(frame, mean=0 * frame.mean) for frame in compute_frames(x))
        if (best := search_layer(Prepared(x, *frames), PolynomialConfig())) is None:
            return None
        fit, matrix = best.conditionals, best.frame.matrix / best.frame.sd[:, None]
        terms, coefficients = [fit.shift.terms, fit.scale.terms], [fit.shift.coefficients, fit.scale.coefficients]
        return cls(matrix, terms, coefficients, fit.order, x @ matrix[:, : len(fit.order)])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._stack.forward(x)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._stack.inverse(z)

    @cached_property
    def _stack(self) -> LayerStack:
        structure = Structure.build(
            self.order, *(each if isinstance(each, Tensor) else _encode_lists(each) for each in self.terms)
        )
        frame = Frame(self.matrix.new_zeros(1), self.matrix.new_ones(1), self.matrix, len(self.order))
        layer = PolynomialLayer(structure, self.coefficients[0], self.coefficients[1], self.samples)
        return LayerStack([(ALL, frame), (slice(frame.rank), layer)])


def _encode_lists(polynomials: list[list[list[int]]]) -> Tensor:
    width = max(map(len, polynomials))
    padded = [polynomial + [[]] * (width - len(polynomial)) for polynomial in polynomials]
    factors = torch.tensor([[[*term, 0, 0, 0][:MAX_DEGREE] for term in row] for row in padded], device="cpu")
    return encode_terms(factors.permute(2, 0, 1), 1 + len(polynomials))


_STORED_KINDS: dict[str, Any] = {"Mixture": RosenblattMap, "Marginal": MarginalLayer, "Bend": PolynomialMap}


def describe_layers(flow: LayerStack) -> list[Recipe]:
    """The layers as tensors and JSON values."""
    names = {kind: name for name, kind in _STORED_KINDS.items()}
    return [
        {"columns": columns, "kind": names[type(layer)]}
        | {item.name: getattr(layer, item.name) for item in fields(layer)}
        for columns, layer in flow.layers
    ]


def rebuild_layers(recipes: list[Recipe]) -> LayerStack:
    """The inverse of `describe_layers`."""
    pairs = ((recipe, _STORED_KINDS[recipe["kind"]]) for recipe in recipes)
    return LayerStack(
        [(recipe["columns"], kind(*(recipe[item.name] for item in fields(kind)))) for recipe, kind in pairs]
    )


def fit_layers(x: Tensor, leading_count: int, repeats: float, config: LayerConfig) -> tuple[LayerStack, float]:
    """Return the best flow for (n, d) standardised samples, and its penalised log likelihood.

    The flow is a mixture, after an optional polynomial map. The first `leading_count` columns do not depend on the
    others. Each sample occurs `repeats` times on average, which multiplies the penalty.
    """
    columns, penalty = list(range(x.shape[1])), config.parameter_penalty * repeats
    mixture, score = _select_mixture(x, penalty, config)
    flow = LayerStack([(columns, mixture)])
    can_curve = leading_count > 1 and len(x) >= config.min_polynomial_samples
    if can_curve and (polynomial := PolynomialMap.fit(x[:, :leading_count])):
        first = (columns[:leading_count], polynomial)
        z, log_det = LayerStack([first]).forward(x)
        mixture, curved_score = _select_mixture(z, penalty, config)
        curved_score += float(log_det.sum()) - penalty * sum(
            int(mask_padding(terms).sum()) for terms in polynomial.terms
        )
        if curved_score > score:
            flow, score = LayerStack([first, (columns, mixture)]), curved_score
    return flow, score + 2 * penalty * len(columns)  # the marginal fits have been penalised for a location and a scale


def _select_mixture(x: Tensor, penalty: float, config: LayerConfig) -> tuple[RosenblattMap, float]:
    """Return the mixture with the highest log likelihood less `penalty` for each parameter, and that score."""
    maximise, tolerance = partial(_maximise_likelihood, config=config), config.em_tolerance * len(x)
    mixtures, scores = [], list[float]()
    for count in config.component_counts:
        labels = kmeans2(x.numpy(), count, iter=1, minit="++", rng=count)[1]
        indicators = torch.from_numpy(labels[:, None] == np.unique(labels)).to(x.dtype)
        mixtures.append(run_em(x, indicators, maximise, config.max_em_iterations, tolerance)[0])
        scores.append(float(mixtures[-1].compute_log_joint(x).logsumexp(1).sum()) - penalty * mixtures[-1].term_count)
        best = int(np.argmax(scores))
        if len(scores) - best > config.max_failure_count or (count + 1) * penalty * (x.shape[1] + 1) > len(x):
            break
    return mixtures[best], scores[best]


def _maximise_likelihood(x: Tensor, responsibilities: Tensor, config: LayerConfig) -> RosenblattMap:
    counts, means, covariances = compute_weighted_moments(x, responsibilities, config.pooled_sample_count)
    covariances.diagonal(dim1=1, dim2=2).add_(config.variance_floor)
    return RosenblattMap((counts / counts.sum()).log(), means, torch.linalg.cholesky(covariances))
