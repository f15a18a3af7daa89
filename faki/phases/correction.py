"""The transition from Kalman steps to an emulator that is trained on their runs, and that removes their bias.

The emulator needs the prior's density. Bare prior samples have none, so one is learnt from them, and the run continues
in its standard normal coordinates.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from faki.emulators.store import Store
from faki.numerics.randomness import draw_standard_normal
from faki.numerics.regression import fit_least_squares
from faki.phases.protocol import Context, Outcome, Status
from faki.priors.coordinates import Coordinates, NormalCoordinates
from faki.priors.learnt import Learnt
from faki.state.ensemble import Ensemble
from faki.state.history import select_steps
from faki.state.target import Target


@dataclass(frozen=True, kw_only=True)
class CorrectionConfig:
    is_requested: bool = False
    has_draw_count: bool = False  # whether the result needs another number of draws than there are members

    max_design_size: int = 400  # of a round's J rows, those that the emulator chooses; that cost grows as its square
    min_regression_rows: int = 200  # of the stored runs, in the test for linearity
    max_regression_columns: int = 2000  # of the inputs, and of the outputs
    max_misfit_ratio: float = 2.0  # of the emulator's draws to the members before the last Kalman step
    replicate_count: int = 101  # of simulated errors of a learnt prior
    shape_chi_square: float = 4.0  # of a skewness or kurtosis that remains in its samples, up to which that is chance
    shape_weight: float = 0.5  # of the excess chi-square, plus 1 (skewness) or `shape_chi_square` (kurtosis)


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrectionState:
    """What the Kalman steps ended with. It is the result unless the emulator proves to be better."""

    ensemble: Ensemble  # in the coordinates of the Kalman steps
    record_count: int
    run_count: int
    max_evaluations: int  # the default limit on all model runs, those of the Kalman steps included
    learnt_prior: dict[str, Any] | None = None  # a recipe of `Learnt`, if the prior had no density


@dataclass(frozen=True, eq=False)
class CorrectionPhase:
    target: Target
    config: CorrectionConfig
    learnt_prior: Learnt | None  # for bare prior samples

    def init_state(self, previous: object, ensemble: Ensemble, context: Context) -> CorrectionState | None:
        """Skip the correction if it is not possible, or if the Kalman steps were exact."""
        config, store = self.config, context.evaluations
        if not config.is_requested or store is None:
            return None
        if self.target.find_rounded_parameters(ensemble.members).any():  # an emulator would learn rounding error
            return None
        has_linear_outputs = self._is_linear(store.points, store, ensemble)
        if has_linear_outputs and ensemble.is_final and self._is_gaussian(context) and not config.has_draw_count:
            return None
        is_linear = has_linear_outputs or self._is_linear(store.parameters, store, ensemble)
        return CorrectionState(
            ensemble=ensemble,
            record_count=len(context.history),
            run_count=context.evaluation_count,
            max_evaluations=context.evaluation_count * (1 if is_linear else 2),
        )

    def propose_points(self, state: CorrectionState, ensemble: Ensemble, context: Context) -> Outcome[Any]:
        coordinates, learnt = self.target.coordinates, self.learnt_prior
        ensemble = replace(ensemble, outputs=None, flow_warm_start=None)
        if learnt is None:
            return Outcome(state, ensemble, Status.BIASED)
        ensemble = replace(
            ensemble, members=learnt.invert_parameters(coordinates.to_parameters(ensemble.members)).nan_to_num()
        )
        state = replace(state, learnt_prior=learnt.to_recipe())
        return Outcome(state, ensemble, Status.BIASED, evaluations=convert_store(context.store, learnt))

    def update_state(self, state: CorrectionState, *arguments: object) -> Outcome[CorrectionState]:
        raise RuntimeError("The correction phase requests no model runs.")

    def _is_linear(self, inputs: Tensor, store: Store, ensemble: Ensemble) -> bool:
        """Whether a linear fit leaves less of every output, in noise sds, than the Monte Carlo error of J members."""
        config, member_count = self.config, self.target.member_count
        inputs = inputs[:, :: 1 + inputs.shape[1] // config.max_regression_columns]
        row_count = max(config.min_regression_rows, 2 * min(member_count, inputs.shape[1]))
        rows = torch.arange(0, len(store), max(1, len(store) // row_count), device=inputs.device)
        columns = ensemble.observed.nonzero()[:, 0]
        columns = columns[:: 1 + len(columns) // config.max_regression_columns]
        assert ensemble.draws is not None
        outputs, likelihood = store.gather_outputs(rows, columns), self.target.add_scatter(ensemble.scatter).likelihood
        if likelihood.is_gaussian:  # correlated noise can be far below each output's sd in some directions
            mask = torch.zeros_like(ensemble.observed).index_fill_(0, columns, True)
            outputs = likelihood.select(mask).compute_residuals(outputs)
        else:
            outputs = outputs / ensemble.draws.noise_std[columns]
        is_finite = outputs.isfinite().all(1)
        inputs, outputs = inputs[rows][is_finite], outputs[is_finite]
        design = torch.nn.functional.normalize(inputs - inputs.mean(0), dim=0, eps=torch.finfo(inputs.dtype).tiny)
        fit = fit_least_squares(design, outputs - outputs.mean(0))
        degrees_of_freedom = (len(design) - 1 - fit.rank).clamp(min=1)
        return bool(fit.residuals.square().sum(0).max() / degrees_of_freedom < 1 / member_count)

    def _is_gaussian(self, context: Context) -> bool:
        """Whether the noise is Gaussian and known, and the first step has found the prior members to be Gaussian."""
        first = select_steps(context.history)[0]
        is_prior_gaussian = isinstance(self.target.coordinates, NormalCoordinates) or not (
            first.notes.get("curved_prior") or first.excess_kurtosis
        )
        return is_prior_gaussian and self.target.likelihood.is_gaussian


def convert_store(store: Store, coordinates: Coordinates) -> Store:
    """`store` with its points in `coordinates`, which have an inverse."""
    points: Any = coordinates.invert_parameters(store.parameters)
    points = points.masked_fill(store.find_unevaluated()[:, None], torch.nan)
    return replace(store, point_blocks=points.split([len(block) for block in store.parameter_blocks]))


def estimate_prior_error(
    config: CorrectionConfig, draws: Tensor, samples: Tensor, sample_count: float, generator: torch.Generator
) -> float:
    """The error of (n, d) posterior `draws`, in sds, that comes from learning their N(0, I) prior from `samples`.

    Each coordinate's log density is off by orthonormal Hermite polynomials up to degree 4. A fitted coefficient
    has the variance 1 / `sample_count`. The skewness is not always fitted and the kurtosis never, so what the samples
    significantly retain of them counts too. So does a kurtosis that is too small to be significant, since it decides
    the far tails. To first order, the mean gradient g moves a posterior with the covariance Σ by Σ g, and the mean
    Hessian H adds Σ H Σ to that covariance. Correlations that remain in the samples add to g, shrunk by James and
    Stein's rule. The result is the median shift of the worst 2.5% or 97.5% quantile.
    """
    covariance, size = torch.atleast_2d(draws.T.cov()), draws.shape[1]
    hermite = torch.stack([draws, draws**2 - 1, draws**3 - 3 * draws]).mean(1)
    shapes = torch.stack([(samples**3 - 3 * samples) / 6**0.5, (samples**4 - 6 * samples**2 + 3) / 24**0.5]).mean(1)
    excess, squares = (sample_count * shapes.square() - config.shape_chi_square).clamp(min=0), hermite.square()
    third, fourth = config.shape_weight * (excess[0] + 1), config.shape_weight * (excess[1] + config.shape_chi_square)
    gradient_variances = (1 + 2 * squares[0] + 3 / 2 * third * squares[1] + 2 / 3 * fourth * squares[2]) / sample_count
    hessian_variances = (2 + 6 * (third * squares[0] + fourth * squares[1])) / sample_count
    correlations = torch.atleast_2d(samples.T.corrcoef()).nan_to_num().fill_diagonal_(0)
    shrinkage = (1 - size * (size - 1) / sample_count / correlations.square().sum()).nan_to_num().clamp(min=0)
    slopes = covariance / covariance.diagonal().sqrt()[:, None]
    shifts = slopes @ (shrinkage * correlations) @ hermite[0]
    mean_errors = (slopes.square() @ gradient_variances).sqrt()
    std_errors = (slopes.pow(4) @ hessian_variances).sqrt() / 2
    normal = draw_standard_normal((2, config.replicate_count, size), draws, generator)
    errors = (shifts + normal[0] * mean_errors).abs() + 1.96 * normal[1].abs() * std_errors
    return float(errors.nan_to_num().amax(1).median())


def estimate_distance(members: Tensor, draws: Tensor) -> float:
    """The shift of the worst outer quantile between two samples, in sds of `draws`, less what chance explains."""
    (member_std, member_mean), (std, mean) = torch.std_mean(members, 0), torch.std_mean(draws, 0)
    shifts = ((member_mean - mean).abs() + 1.96 * (member_std - std).abs()) / std
    chance_variance = (1 + 1.96**2 / 2) * (1 / len(members) + 1 / len(draws)) * 2 * math.log(1 + len(std))
    return math.sqrt(max(0.0, float(shifts.nan_to_num().square().max()) - chance_variance))
