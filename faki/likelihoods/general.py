"""A likelihood that is given by a `Family` of formulas, and whose unknowns are sampled along with the members.

A Kalman step takes the deviance residuals (McCullagh and Nelder, 1989), ±√(2 (highest log density − log density)), as
outputs with unit noise. Half their sum of squares is minus the exact log-likelihood, so only linearity is assumed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from faki.errors import ModelError
from faki.kalman.innovations import Innovations
from faki.kalman.shifters import apply_square_root_shift
from faki.likelihoods.arguments import Domain, interpolate_quantiles
from faki.likelihoods.conditional import move_unknowns
from faki.likelihoods.covariances import Covariance, Noise
from faki.likelihoods.likelihood import (
    MAX_NOISE_LAG,
    MIN_POSTPONED_STEP,
    Advice,
    BoundLikelihood,
    Data,
    EvaluatedMembers,
    GaussianSurrogate,
    SpanLogProb,
)
from faki.numerics.statistics import UNDERFLOW_Z, compute_median
from faki.sampling.distributions import LogDensity

# What a formula gets beside the outputs: `y`, the result of `Family.prepare`, and the arguments by name, each of which
# broadcasts against (n, m) outputs. The unknown ones are also the columns of the (n, k) tensor `values`.
Arguments = SimpleNamespace
type Formula[T] = Callable[[Tensor, Arguments], T]


class Family(NamedTuple):
    """The formulas of one kind of noise.

    Attributes:
        kind: the stored name.
        domains: of the arguments, and of "y".
        advice: the remedies for a poor fit.
        log_density: the terms of the log density of the (n, m) outputs, or of their `summarise`; −inf or NaN for
            impossible outputs. Deviance residuals need (n, m) terms.
        variances: of the noise about (1, m) outputs, or its squared scales.
        linearise: the data and variances of a Gaussian whose log density has the gradient of this one at (1, m)
            outputs. By default they are y and `variances`.
        build_noise: the covariance with these (m,) variances.
        best_outputs: the (1, m) outputs that maximise the likelihood, given some (n, m) outputs.
        residuals: (n, m) residuals for a Kalman step, in place of the deviance residuals. In a step, the (n,)
            `args.losses` are minus the log-likelihoods of the members.
        scores: the (n, m) normal scores of the data, by default minus the residuals. The (n, m) `args.uniform`
            randomise the score of an observation that is discrete or only a limit.
        mean_deviance: of one observation, at the true outputs.
        prepare: further values for the formulas. "limits" and "labels" become the likelihood's `limits` and `groups`,
            and "blocks" is a `Grouping` of the observations, if each group depends on one unknown only.
        summarise: statistics of the outputs that suffice for every value of the unknowns.
        summarise_span: from the offset and the basis of `restrict_to_span`, a function from coefficients to those
            statistics, if that is faster than through the outputs.
        is_exact: whether the scores are standard normal at the true outputs.
        is_separable: whether each residual depends on one observation's term.
    """

    kind: str
    domains: dict[str, Domain]
    advice: Advice
    log_density: Formula[Tensor]
    variances: Formula[Tensor] = lambda centre, args: args.sd.square()
    linearise: Formula[tuple[Tensor, Tensor]] | None = None
    build_noise: Formula[Noise] = lambda variances, args: Covariance(variances)
    best_outputs: Formula[Tensor] = lambda outputs, args: args.y[None]
    residuals: Formula[Tensor] | None = None
    scores: Formula[Tensor] | None = None
    mean_deviance: float = 1.0
    prepare: Callable[["GeneralLikelihood", Arguments], dict[str, Any]] = lambda likelihood, known: {}
    summarise: Formula[Tensor] = lambda outputs, known: outputs
    summarise_span: Callable[[Tensor, Tensor, Arguments], Callable[[Tensor], Tensor]] | None = None
    is_exact: bool = True
    is_separable: bool = True


@dataclass(frozen=True, kw_only=True)
class GeneralConfig:
    move_iterations: int = 3  # of the unknowns, in each sweep
    subsample_size: int = 128  # members from which the median unknowns are estimated
    min_chain_count: int = 48  # of a burn-in; fewer can neither fit proposals nor show that the density still rises
    min_step_weight: float = 0.25  # the fraction of a step that an observation gets even if it is over-weighted


@dataclass(eq=False)
class GeneralLikelihood(BoundLikelihood):
    family: Family
    data: Data
    known: dict[str, Tensor]  # each is one number, or has one for every observation in `data`
    quantiles: Tensor  # (k, points), of the priors of the unknowns
    names: tuple[str, ...] = ()
    kept: Tensor | slice = slice(None)  # the mask of the observations in use
    config: GeneralConfig = GeneralConfig()

    def __post_init__(self) -> None:
        self.y, self.sampled_count = self.data.y[self.kept], len(self.names)
        self.advice, self.has_exact_scores = self.family.advice, self.family.is_exact
        known = {name: value[self.kept] if value.ndim else value for name, value in self.known.items()} | {"y": self.y}
        derived = self.family.prepare(self, Arguments(**known))
        self.limits, self.groups, self._blocks = derived.get("limits"), derived.get("labels"), derived.get("blocks")
        self._constants = known | derived

    def get_arguments(self, values: Tensor, **further: Tensor | None) -> Arguments:
        """Return the formulas' arguments, given (n, k) values of the unknowns."""
        unknown = dict(zip(self.names, values.T[..., None], strict=True))
        return Arguments(**unknown | self._constants | {"values": values} | further)

    def compute_terms(self, outputs: Tensor, args: Arguments) -> Tensor:
        return self.family.log_density(self.family.summarise(outputs, args), args)

    def log_prob(self, outputs: Tensor, unknowns: Tensor | None, beta: float) -> Tensor:
        args = self.get_arguments(self._get_values(outputs, unknowns))
        return _temper(self.compute_terms(outputs, args).sum(1), beta)

    def select(self, keep: Tensor) -> Self:
        return replace(self, kept=keep if isinstance(self.kept, slice) else self.kept.masked_scatter(self.kept, keep))

    def build_surrogate(self, members: EvaluatedMembers, generator: torch.Generator) -> GaussianSurrogate:
        unknowns = self._move_unknowns(members.outputs, members.unknowns, members.beta, generator)
        losses = -self.log_prob(members.outputs, unknowns, 1.0)
        is_possible = losses.isfinite()
        if is_possible.sum() < self.min_members:
            raise ModelError(
                f"The likelihood is zero or NaN for the outputs of {int((~is_possible).sum())} of {len(losses)} "
                "members: they cannot have given the data, as a negative mean cannot give a count. The run is "
                "unchanged. Check the data, and keep the outputs valid or narrow the prior."
            )
        step, beta = members.choose_step(losses[is_possible])
        surrogate = self._build_for_step(members, unknowns, losses, step, beta, generator)
        may_halve = members.is_adaptive and step > MIN_POSTPONED_STEP
        if may_halve and self.compute_noise_lag(None, surrogate.memory) > MAX_NOISE_LAG:
            return self._build_for_step(members, unknowns, losses, step / 2, beta - step / 2, generator)
        return surrogate

    def predict_unknowns(
        self, members: EvaluatedMembers, surrogate: GaussianSurrogate, generator: torch.Generator
    ) -> Tensor | None:
        if not self.names:
            return None
        outputs = apply_square_root_shift(members.outputs, surrogate.innovations, surrogate.step, generator)
        return members.fill_unusable(self._move_unknowns(outputs, members.unknowns, surrogate.beta, generator))

    def compute_noise_lag(self, unknowns: Tensor | None, memory: Tensor | None) -> float:
        return 1.0 if memory is None else float(memory[0])

    def measure_fit(self, outputs: Tensor, unknowns: Tensor | None) -> tuple[Tensor, Tensor]:
        values = self._get_values(outputs, unknowns)
        noise_std = self._compute_noise_std(outputs, compute_median(values, 0)[None])
        return self._compute_chi_squares(outputs, values), noise_std

    def compute_normal_scores(
        self, outputs: Tensor, unknowns: Tensor | None, generator: torch.Generator
    ) -> Tensor | None:
        if not self.family.is_separable:
            return None
        values = self._get_values(outputs, unknowns)
        if not self.family.is_exact:  # the best outputs are searched for, with one value of the unknowns
            return -self._compute_deviance_residuals(outputs, compute_median(values, 0)[None])
        args = self.get_arguments(values, uniform=torch.empty_like(outputs).uniform_(generator=generator))
        formula = self.family.scores
        scores = formula(outputs, args) if formula else -self._compute_deviance_residuals(outputs, values)
        return scores.nan_to_num(UNDERFLOW_Z, UNDERFLOW_Z, -UNDERFLOW_Z)

    def approximate_gaussian(self, outputs: Tensor, generator: torch.Generator) -> tuple[Tensor, Noise]:
        family, args = self.family, self.get_arguments(self._estimate_values(outputs, None, 1.0, generator))
        centre = compute_median(self._subsample(outputs), 0)[None]
        y, variances = family.linearise(centre, args) if family.linearise else (self.y, family.variances(centre, args))
        return y.flatten(), family.build_noise(variances.expand_as(centre)[0], args)

    def restrict_to_span(self, offset: Tensor, basis: Tensor) -> SpanLogProb:
        if self.family.summarise_span is None:
            return super().restrict_to_span(offset, basis)
        summarise = self.family.summarise_span(offset, basis, Arguments(**self._constants))

        def log_prob(coefficients: Tensor, unknowns: Tensor | None) -> Tensor:
            args = self.get_arguments(self._get_values(coefficients, unknowns))
            return _temper(self.family.log_density(summarise(coefficients), args).sum(1), 1.0)

        return log_prob

    def sample_unknowns(
        self, outputs: Tensor, unknowns: Tensor | None, beta: float, generator: torch.Generator
    ) -> Tensor | None:
        iteration_count = None if unknowns is None else self.config.move_iterations
        return self._move_unknowns(outputs, unknowns, beta, generator, iteration_count) if self.names else None

    def transform_unknowns(self, unknowns: Tensor) -> Tensor:
        return interpolate_quantiles(self.quantiles, unknowns)

    def describe(self, fitted: bool = False) -> dict[str, Any] | None:
        return {"kind": self.family.kind, "known": self.known, "quantiles": self.quantiles}

    def _compute_deviance_residuals(self, outputs: Tensor, values: Tensor, losses: Tensor | None = None) -> Tensor:
        args = self.get_arguments(values, losses=losses)
        if self.family.residuals:
            return self.family.residuals(outputs, args)
        best = self.family.best_outputs(outputs, args)
        sizes = (self.compute_terms(best, args) - self.compute_terms(outputs, args)).mul_(2)
        is_possible = sizes.clamp_(min=0).sqrt_().isfinite()
        if not is_possible.all():  # an impossible output counts as the worst of the possible ones
            sizes = sizes.where(is_possible, sizes.where(is_possible, 1.0).amax(0))
        return sizes.copysign_(outputs - best)

    def _compute_chi_squares(self, outputs: Tensor, values: Tensor) -> Tensor:
        args, median_args = self.get_arguments(values), self.get_arguments(compute_median(values, 0)[None])
        best = self.family.best_outputs(outputs, median_args).expand(len(values), -1)
        deviances = (self.compute_terms(best, args) - self.compute_terms(outputs, args)).sum(1)
        return (deviances * (2 / self.family.mean_deviance)).nan_to_num(math.inf, math.inf).clamp(min=0)

    def _build_for_step(
        self,
        members: EvaluatedMembers,
        unknowns: Tensor,
        losses: Tensor,
        step: float,
        beta: float,
        generator: torch.Generator,
    ) -> GaussianSurrogate:
        """The memory is the noise lag, the k median unknowns, and each residual's weight so far under those."""
        outputs, config, count = members.outputs, self.config, len(self.names)
        rows = torch.multinomial((-step * losses).softmax(0), config.subsample_size, True, generator=generator)
        values = self._estimate_values(outputs[rows], unknowns[rows], beta, generator)
        residuals = self._compute_deviance_residuals(outputs, values, losses)
        misfit = float(compute_median(self._compute_chi_squares(outputs, values), 0)) / len(self.y)
        noise_std = self._compute_noise_std(outputs[rows], values)
        if not count:
            return GaussianSurrogate(Innovations(residuals, overwrite=True), losses, step, beta, noise_std, misfit)

        def compute_variance_ratio(other_values: Tensor, is_elementwise: bool) -> Tensor:
            other, current = self._compute_deviance_residuals(outputs, other_values, losses).var(0), residuals.var(0)
            return (other / current if is_elementwise else other.sum() / current.sum()).nan_to_num(1.0, 1.0)

        # Earlier steps overestimated the noise, so this one adds the weight that they omitted.
        applied = torch.full_like(self.y, members.beta)
        if members.memory is not None:
            previous_values, weights = members.memory[None, 1 : 1 + count], members.memory[1 + count :]
            weights = weights if weights.shape == self.y.shape else weights.mean().expand_as(self.y)
            applied = weights * compute_variance_ratio(previous_values, self.family.is_separable)
        added = (beta - applied).clamp(min=config.min_step_weight * step)
        innovations, lag = Innovations(residuals * (added / step).sqrt()), values.new_ones(1)
        if beta == 1:
            predicted = self._subsample(apply_square_root_shift(outputs, innovations, step, generator))
            final_values = self._estimate_values(predicted, unknowns[rows[: len(predicted)]], beta, generator)
            lag = compute_variance_ratio(final_values, False).sqrt()[None]
        memory = torch.cat([lag, values[0], applied + added])
        return GaussianSurrogate(innovations, losses, step, beta, noise_std, misfit, memory=memory)

    def _estimate_values(
        self, outputs: Tensor, unknowns: Tensor | None, beta: float, generator: torch.Generator
    ) -> Tensor:
        """Return the (1, k) median values of the unknowns, given the outputs of a subsample."""
        moved = self._move_unknowns(self._subsample(outputs), unknowns, beta, generator)
        return compute_median(self._get_values(moved, moved), 0)[None]

    def _move_unknowns(
        self,
        outputs: Tensor,
        unknowns: Tensor | None,
        beta: float,
        generator: torch.Generator,
        iteration_count: int | None = None,
    ) -> Tensor:
        if unknowns is None or not self.names:
            unknowns = outputs.new_empty((len(outputs), len(self.names))).normal_(generator=generator)
        if beta == 0 or not self.names:
            return unknowns
        count = len(outputs)
        if iteration_count is None and 0 < count < self.config.min_chain_count:
            copies = torch.arange(self.config.min_chain_count, device=outputs.device) % count
            outputs, unknowns = outputs[copies], unknowns[copies]

        def build_target(rows: slice) -> LogDensity:
            statistics = self.family.summarise(outputs[rows], Arguments(**self._constants))

            def log_density(scores: Tensor) -> Tensor:
                args = self.get_arguments(self.transform_unknowns(scores.flatten(1)))
                terms = self.family.log_density(statistics, args)
                totals = self._blocks.sum(terms) if self._blocks else terms.sum(1, keepdim=True)
                return _temper(totals, beta) - scores.square().sum(2) / 2

            return log_density

        scores = unknowns.reshape(len(outputs), self._blocks.count if self._blocks else 1, -1)
        return move_unknowns(build_target, scores, iteration_count, generator).flatten(1)[:count]

    def _get_values(self, outputs: Tensor, unknowns: Tensor | None) -> Tensor:
        """Return the (n, k) values of the unknowns, which may be None only if k is 0."""
        return self.transform_unknowns(unknowns) if self.names else outputs[:, :0]  # type: ignore[arg-type]

    def _compute_noise_std(self, outputs: Tensor, values: Tensor) -> Tensor:
        centre = compute_median(self._subsample(outputs), 0)[None]
        return self.family.variances(centre, self.get_arguments(values)).expand_as(centre)[0].sqrt()

    def _subsample(self, outputs: Tensor) -> Tensor:
        return outputs[:: 1 + (len(outputs) - 1) // self.config.subsample_size]


def compute_normal_log_density(errors: Tensor, sd: Tensor) -> Tensor:
    return (errors / sd).square_().mul_(-0.5).sub_((sd * math.sqrt(2 * math.pi)).log())


def _temper(log_prob: Tensor, beta: float) -> Tensor:
    """Multiply by β, with −inf for what is not finite."""
    return (beta * log_prob).nan_to_num_(-math.inf, -math.inf, -math.inf)
