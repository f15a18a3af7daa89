"""The conditional flow for simulated data: a triangular affine transform, on an autoregressive mixture.

K flows run as one batch, on (K, features, n) float32 tensors. The inputs are m values, of which the last c are known
only to lie in a cell, as a count is; then come the c distances down to the cells' lower ends, and the c up to their
upper ends. Such a value has the probability of its cell, not a density, so a count that is always zero costs nothing.

nflows' own layers hold one network each, and have neither cells nor correlations that follow the parameters.
The mixture is a MADE (Germain et al., 2015), under a flow as in Papamakarios, Pavlakou and Murray (2017).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

from faki.networks.dense import Dense, DenseLayers, LayerShape, clip_softly
from faki.numerics.statistics import ROUNDING_Z, compute_normal_cdf


@dataclass(frozen=True, kw_only=True)
class FlowConfig:
    """The architecture."""

    network_count: int = 4  # flows in the ensemble, whose disagreement shows their error
    feature_count: int = 48  # of the parameters
    hidden_size: int = 32  # of the mixture's masked layer
    component_count: int = 24  # shared among the outputs, with 2 to 8 for each
    context_gain: float = 0.3  # on the weights by which correlations and shapes vary, which overfit first
    max_log_scale: float = 8.0
    clip_threshold: float = 3.5  # in sds, for the earlier residuals that a later one reads


class ConditionalFlow:
    """The density of `output_count` values, the last `cell_count` of them in cells, given `size` parameters."""

    def __init__(
        self,
        size: int,
        output_count: int,
        cell_count: int,
        generator: torch.Generator,
        config: FlowConfig = FlowConfig(),
    ) -> None:
        self._config, self._continuous_count, self.cell_count = config, output_count - cell_count, cell_count
        device, features = generator.device, config.feature_count
        count, width = min(max(config.component_count // output_count, 2), 8), max(config.hidden_size, 2 * output_count)
        # Rows of an identity matrix, since indexing would sum in no fixed order on a GPU.
        unit = torch.eye(output_count, dtype=torch.float32, device=device)
        self._later, self._earlier = unit[torch.tril_indices(output_count, output_count, -1, device=device)]
        indices, degrees = torch.arange(output_count, device=device), torch.arange(width, device=device) % output_count
        self._input_mask = (degrees[:, None] > indices).float()
        self._output_mask = (indices[:, None] >= degrees).float().repeat(3 * count, 1)
        ramp = torch.linspace(-1, 1, count, device=device, dtype=torch.float32)  # breaks the components' symmetry
        self._offsets = torch.stack([0 * ramp, 0.5 * ramp, 0.3 * ramp.roll(count // 2)])[..., None, None]
        shapes = {
            "first": LayerShape(size, features),
            "second": LayerShape(features, features),
            "trend": LayerShape(size, output_count, 0.0),
            "moments": LayerShape(features, 2 * output_count, 0.0, sparse=True),
            "slopes": LayerShape(features, len(self._later), 0.0, sparse=True),
            "context": LayerShape(features, width, config.context_gain),
            "earlier": LayerShape(output_count, width),
            "components": LayerShape(width, 3 * count * output_count, 0.0, sparse=True),
        }
        self.layers = DenseLayers(shapes, config.network_count, generator)

    def log_prob(self, inputs: Tensor, points: Tensor) -> Tensor:
        """The (K, n) log densities of the `inputs` at the `points`."""
        log_weights, log_scales, scores, low, high = self._compute_components(inputs, points)
        terms = -0.5 * scores.square() - log_scales
        if self.cell_count:
            terms = torch.cat([terms, _compute_log_mass(low, high)], dim=2)
        return _compute_log_sum(terms + log_weights).sum(1) - self._continuous_count * math.log(2 * math.pi) / 2

    def compute_normal_scores(self, inputs: Tensor, points: Tensor, uniform: Tensor) -> Tensor:
        """(K, m, n) values that are independent and standard normal if the flow is right.

        Each is Φ⁻¹ of an output's distribution function, given those before it. A cell has a range of them, in which
        the (c, n) `uniform` numbers choose.
        """
        log_weights, _, *bounds = (part.double() for part in self._compute_components(inputs, points))
        exact, low, high = map(compute_normal_cdf, bounds)
        below = (log_weights.softmax(1) * torch.cat([exact, torch.lerp(low, high, uniform)], dim=2)).sum(1)
        return torch.special.ndtri(below.clamp(0, 1)).clamp(-ROUNDING_Z, ROUNDING_Z)

    def _compute_components(self, inputs: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        """Each is (K, components, ·, n): all log weights; the log sds and scores of numbers; the ends of cells."""
        config, layers, first = self._config, self.layers(), self._continuous_count
        values, *ends = inputs.split([first + self.cell_count, self.cell_count, self.cell_count], dim=1)
        features = silu(layers["first"](points))
        features = features + silu(layers["second"](features))
        noise, log_scale = self._standardise(layers, values - layers["trend"](points), features)

        earlier = layers["earlier"](clip_softly(noise, config.clip_threshold), self._input_mask)
        hidden = silu(earlier + config.context_gain * layers["context"](features))
        components = layers["components"](hidden, self._output_mask).unflatten(1, (3, -1, values.shape[1]))
        logits, means, log_scales = (components + self._offsets).unbind(1)
        log_scales = log_scales.clamp(-config.max_log_scale, config.max_log_scale)
        scores, centres = ((noise[:, None] - means) * (-log_scales).exp()).split([first, self.cell_count], dim=2)
        log_sds, cell_log_sds = (log_scales + log_scale[:, None]).split([first, self.cell_count], dim=2)
        low, high = (centres + end[:, None] * (-cell_log_sds).exp() for end in ends)
        return logits.log_softmax(1), log_sds, scores, low, high

    def _standardise(self, layers: dict[str, Dense], values: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Each output's standardised residual, less its regression on the earlier ones; and its log sd."""
        mean, log_scale = layers["moments"](features).chunk(2, dim=1)
        log_scale = log_scale.clamp(-self._config.max_log_scale, self._config.max_log_scale)
        residuals = (values - mean) * (-log_scale).exp()
        earlier = _apply_matrix(self._earlier, clip_softly(residuals, self._config.clip_threshold))
        terms = layers["slopes"](features, self._config.context_gain) * earlier
        return residuals + _apply_matrix(self._later.T, terms), log_scale


def _apply_matrix(matrix: Tensor, values: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(values), -1, -1), values)


def _compute_log_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) − Φ(low)), exact in both tails for a Φ that is within 0.001 of the normal's and far cheaper."""
    low, high = _approximate_normal_logit(low), _approximate_normal_logit(high)
    return logsigmoid(high) + logsigmoid(-low) + (-(low - high).clamp(-30.0, -1e-6).expm1()).log()


def _approximate_normal_logit(x: Tensor) -> Tensor:
    """Page's cubic for logit Φ(x), bent to grow as x² / 2 in the tails."""
    square = x.square()
    return x * (1.6 + 0.07 * square * (1 + square / 49).rsqrt())


def _compute_log_sum(terms: Tensor) -> Tensor:
    """logsumexp over the components, without the denormal numbers that would slow a CPU down."""
    top = terms.detach().amax(1)
    return (terms - top[:, None]).clamp_min(-30.0).exp().sum(1).log() + top
