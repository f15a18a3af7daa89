"""Forecasts at an emulator's draws, learnt from the runs, each with a bound on its error.

A value is in one of four classes: undefined, a minimum that recurs, a maximum that recurs, or ordinary. That covers
events, floors and markers. The classes are learnt separately from the ordinary values.

An error has the unit of `result.error`: the largest shift, in normal scores, of the quantiles from 2.5% to 97.5%. It is
derived from the leave-one-out errors, and the true error should exceed it in only a few percent of cases.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from faki.forecasts.smoothers import TrainingSet
from faki.numerics.randomness import draw_standard_normal
from faki.numerics.statistics import compute_empirical_cdf, compute_nanmedian, compute_normal_scores


class Prediction(NamedTuple):
    values: Tensor  # (n, k) at the draws
    held_out: Tensor  # (N, k) leave-one-out predictions of the runs
    errors: Tensor  # (k,)


class _Scale(NamedTuple):
    """A transform under which a forecast may be smooth."""

    is_applicable: Tensor  # (k,)
    values: Tensor  # (N, k) transformed
    invert: Callable[[Tensor, Tensor], Tensor]  # from (n, j) transformed values and their j column indices


def estimate_sampling_error(count: Tensor) -> Tensor:
    """The error of `count` exact draws. The formula is a fit to the 97% quantile of simulated errors."""
    return torch.where(count > 0, 7 / (count + 30.0).sqrt(), math.inf)


def add_scatter(prediction: Prediction, true: Tensor, is_tested: Tensor, generator: torch.Generator) -> Prediction:
    """For a random model, add the residual of a posterior run to each predicted mean.

    That is the regression adjustment of Beaumont, Zhang and Balding (2002). It is not applied to a forecast with
    undefined or recurring values, or whose scatter depends on its mean by more than three standard errors.
    """
    true, predicted, means = true[is_tested], prediction.held_out[is_tested], prediction.values
    residuals = true - predicted
    scores = torch.stack([(part - part.mean(0)) / part.std(0) for part in (predicted, residuals.abs())])
    is_homoscedastic = scores.prod(0).sum(0).abs() < 3 * math.sqrt(len(true))
    is_applicable = is_homoscedastic & (true.sort(0).values.diff(dim=0) > 0).all(0) & means.isfinite().all(0)
    values = means + residuals[torch.randperm(len(means), generator=generator, device=means.device) % len(true)]
    low, high = true.amin(0), true.amax(0)  # a sign that no run has shown is assumed to be impossible
    values = values.where((values > 0) | (low <= 0), low).where((values < 0) | (high >= 0), high)
    errors = (residuals.std(0) / values.std(0)).clamp(max=1) * estimate_sampling_error(values.new_tensor(len(true)))
    is_better = is_applicable & (errors < prediction.errors)
    return Prediction(values.where(is_better, means), prediction.held_out, errors.where(is_better, prediction.errors))


def distribute_runs(true: Tensor, held_out: Tensor, predicted: Tensor, generator: torch.Generator) -> Tensor:
    """Assign the (N, k) `true` values of posterior runs evenly to n draws, for forecasts that cannot be learnt.

    Their rank correlation with the (n, k) `predicted` values is that of the runs with their `held_out` predictions.
    """
    correlation = torch.cosine_similarity(compute_normal_scores(true), compute_normal_scores(held_out), 0).clamp(0, 1)
    noise, count = draw_standard_normal((len(predicted), true.shape[1]), predicted, generator), len(predicted)
    order = (correlation * compute_normal_scores(predicted) + (1 - correlation.square()).sqrt() * noise).argsort(0)
    ranks = (2 * torch.arange(count, device=true.device) + 1) * len(true) // (2 * count)
    return torch.empty_like(predicted).scatter_(0, order, true.sort(0).values[ranks])


@dataclass(frozen=True)
class ForecastLearner:
    exact_error: float = 1e-3  # in sds: no further candidate is tried below it
    max_residual: float = 2.0  # in sds, so that no single run chooses the candidate
    marker_gap: float = 100.0  # times the range of all other values, beyond which a single value is a marker
    max_pattern_count: int = 16  # of distinct sets of training runs, each of which costs its own factorisations
    periods: tuple[float, ...] = (1.0, math.pi, 2 * math.pi, 12.0, 24.0, 180.0, 360.0, 365.0, 366.0)
    min_period_fraction: float = 0.7  # that values must span to be tried as angles
    tail_probability: float = 0.025  # beyond the outermost quantile
    min_probability: float = 0.005  # 4,000 draws cannot resolve a smaller one
    standard_errors: float = 2.0  # that every bound allows for
    tail_score: float = 1.3  # the normal score at which a tail begins

    def predict(self, true: Tensor, training: TrainingSet) -> Prediction:
        """Learn the (N, k) `true` forecasts of the runs."""
        new = true[training.is_new]
        minimum, maximum = self._find_atom(new), -self._find_atom(-new)
        is_ordinary = true.isfinite() & (true != minimum) & (true != maximum)
        values, held_out, is_clamped = self._predict_ordinary(true, is_ordinary, minimum, maximum, training)
        is_integer = ((new == new.round()) | new.isnan()).all(0)
        values, held_out = (torch.where(is_integer, part.round(), part) for part in (values, held_out))

        # An event that no run has shown may still have a probability that matters. Any other constant is accepted.
        is_event = ((new == 0) | (new == 1)).all(0)
        is_special, classified, errors = torch.zeros_like(is_clamped), held_out, []
        for value, is_member in ((minimum, true == minimum), (maximum, true == maximum), (math.nan, true.isnan())):
            at_draws, at_runs, is_mixed = self._classify(is_member, training)
            values, classified = torch.where(at_draws, value, values), torch.where(at_runs, value, classified)
            mistakes = (at_runs.double() - is_member.double())[training.is_posterior]
            margin = mistakes.sum(0).abs() + self.standard_errors * (mistakes.abs().sum(0) + 1).sqrt()
            margin *= (is_mixed | (is_event & at_draws.any(0))) / max(len(mistakes), 1)
            errors.append(self._estimate_probability_error(at_draws.double().mean(0), margin))
            is_special |= at_draws
        # Quantiles are of the draws that have a value, so those that are wrongly undefined may be a whole tail.
        defined = (~values.isnan()).double().mean(0)
        tail = torch.full_like(defined, self.tail_probability)
        errors.append(self._estimate_probability_error(tail, margin / defined.maximum(tail)))

        # So may the draws that were clamped to the range of the runs.
        clamped = (2 * (is_clamped & ~is_special).double().mean(0) / defined).clamp(self.tail_probability, 0.5)
        value_errors = self._estimate_value_error(
            values.masked_fill(is_special, math.nan),
            held_out[training.is_tested],
            true.masked_fill(~is_ordinary, math.nan)[training.is_tested],
        ).maximum((ndtri(clamped) - ndtri(tail)).nan_to_num(0.0))
        errors.append(value_errors.masked_fill(is_special.all(0) | ~is_ordinary[training.is_near].any(0), 0.0))
        return Prediction(values, classified, torch.stack(errors).amax(0).nan_to_num(math.inf, math.inf))

    def _find_atom(self, values: Tensor) -> Tensor:
        """Each column's minimum if it recurs or lies far from all other values, and otherwise NaN."""
        minimum = values.nan_to_num(math.inf, math.inf, -math.inf).amin(0)
        low, high = _compute_range(values, values.isfinite() & (values > minimum))
        is_marker = (high > low) & (low - minimum > self.marker_gap * (high - low))
        return minimum.where(((values == minimum).sum(0) > 1) | is_marker | (minimum == -math.inf), math.nan)

    def _classify(self, is_member: Tensor, training: TrainingSet) -> tuple[Tensor, Tensor, Tensor]:
        """Masks of the draws and held-out runs that are in a class, and of the columns in which near runs differ."""
        is_certain = is_member[training.is_near].all(0)
        is_mixed = is_member[training.is_near].any(0) & ~is_certain
        at_draws, at_runs = is_certain.repeat(training.draw_count, 1), is_certain.repeat(len(is_member), 1)
        if is_mixed.any():
            scale = _Scale(is_mixed[is_mixed], is_member[:, is_mixed].double(), lambda scaled, _: scaled)
            scores, held_out, _ = self._fit_best([scale], training, is_indicator=True)
            # Regression shrinks a rare class, so the threshold passes as many held-out runs as the class has.
            ordered = held_out[training.is_tested].sort(0, descending=True).values
            first, last = ordered[:1], ordered[-1:]
            ordered = torch.cat([first.maximum(1 - first), ordered, last.minimum(1 - last)])
            count = is_member[training.is_tested][:, is_mixed].sum(0, keepdim=True)
            threshold = (ordered.gather(0, count) + ordered.gather(0, count + 1)) / 2
            at_draws[:, is_mixed], at_runs[:, is_mixed] = scores > threshold, held_out > threshold
        return at_draws, at_runs, is_mixed

    def _predict_ordinary(
        self, true: Tensor, is_ordinary: Tensor, minimum: Tensor, maximum: Tensor, training: TrainingSet
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Values at the draws and the held-out runs, and the mask of the draws that are clamped or not predicted."""
        is_seen = is_ordinary & training.is_new[:, None]
        low, high = _compute_range(true, is_seen)
        median = compute_nanmedian(true.where(is_seen & training.is_near[:, None], math.nan))
        median = median.where(median.isfinite(), minimum.where(~minimum.isnan(), maximum))
        values, held_out = median.repeat(training.draw_count, 1), median.repeat(len(true), 1)
        is_clamped = torch.ones_like(values, dtype=torch.bool)
        imputed = true.where(is_ordinary, true.clamp(low, high).where(~true.isnan(), median))
        for mask, columns in self._group_columns(is_ordinary, training):
            smoothers = [smoother.select(mask) for smoother in training.smoothers]
            scales = self._list_scales(imputed[:, columns], training.is_near & mask)
            *predictions, is_exact = self._fit_best(
                scales, replace(training, smoothers=smoothers, is_tested=training.is_tested & mask)
            )
            # Only the runs show what is possible. An exact polynomial may exceed them, but not an atom or zero.
            floor = torch.where(low >= 0, 0.0, -math.inf).to(low).fmax(minimum)[columns].where(is_exact, low[columns])
            ceiling = (
                torch.where(high <= 0, 0.0, math.inf).to(low).fmin(maximum)[columns].where(is_exact, high[columns])
            )
            is_clamped[:, columns] = ~((predictions[0] >= floor) & (predictions[0] <= ceiling))
            values[:, columns], held_out[:, columns] = (
                part.where(~part.isnan(), median[columns]).clamp(floor, ceiling) for part in predictions
            )
        return values, held_out, is_clamped

    def _group_columns(self, is_ordinary: Tensor, training: TrainingSet) -> list[tuple[Tensor, Tensor]]:
        """(run mask, column indices) by the pattern of ordinary runs. Of too many patterns, rare ones use all runs."""
        columns = (is_ordinary[training.is_tested].sum(0) > 5).nonzero()[:, 0]
        if not len(columns):
            return []
        patterns, labels, sizes = is_ordinary[:, columns].T.unique(dim=0, return_inverse=True, return_counts=True)
        common = sizes.argsort(descending=True, stable=True)[: None if len(sizes) <= self.max_pattern_count else 1]
        groups = [(patterns[index], columns[labels == index]) for index in common.tolist()]
        others = columns[~torch.isin(labels, common)]
        return [*groups, (torch.ones_like(training.is_new), others)] if len(others) else groups

    def _list_scales(self, values: Tensor, is_near: Tensor) -> list[_Scale]:
        """The identity, the logarithm, the logit, and an angle with its branch cut opposite to the circular mean."""
        low, high = values[is_near].amin(0), values[is_near].amax(0)
        sign, periods = torch.where(low > 0, 1.0, -1.0), values.new_tensor(self.periods)
        period = periods[torch.searchsorted(periods[:-1], torch.where(low < 0, 2 * high.maximum(-low), high))]
        start, angles = torch.where(low < 0, -period / 2, 0.0), 2 * math.pi * values[is_near] / period
        cut = (angles.sin().mean(0).atan2(angles.cos().mean(0)) / (2 * math.pi) + 0.5) * period
        return [
            _Scale(low <= high, values, lambda scaled, _: scaled),
            _Scale((low > 0) | (high < 0), (sign * values).log(), lambda scaled, columns: sign[columns] * scaled.exp()),
            _Scale((low > 0) & (high < 1), values.logit(), lambda scaled, _: scaled.sigmoid()),
            _Scale(
                (high - low > self.min_period_fraction * period) & (high <= start + period) & (low >= start),
                (values - cut) % period,
                lambda scaled, columns: start[columns] + (scaled + cut[columns] - start[columns]) % period[columns],
            ),
        ]

    def _fit_best(
        self, scales: list[_Scale], training: TrainingSet, is_indicator: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Choose each column's scale and smoother by the leave-one-out error on the tested runs.

        Returns:
            The (n, k) values at the draws, the (N, k) held-out values, and the (k,) mask of the exact polynomials.
        """
        template, is_tested = scales[0].values, training.is_tested
        losses, choices = torch.full_like(template[0], math.inf), torch.full_like(template[0], -1, dtype=torch.long)
        held_out = torch.full_like(template, math.nan)
        candidates = list(product(training.smoothers, scales))
        for index, (smoother, scale) in enumerate(candidates):
            if len(columns := (scale.is_applicable & (losses > self.exact_error)).nonzero()[:, 0]):
                targets = scale.values[:, columns]
                predicted = smoother.predict_held_out(targets)
                residuals = ((predicted.clamp(0, 1) if is_indicator else predicted) - targets)[is_tested]
                if not is_indicator:
                    residuals = residuals / targets[is_tested].std(0)
                loss = residuals.abs().clamp(max=self.max_residual).square().mean(0).sqrt()
                is_better = loss < losses[columns]
                columns = columns[is_better]
                losses[columns], choices[columns] = loss[is_better], index
                held_out[:, columns] = scale.invert(predicted[:, is_better], columns)
        values, is_exact = template.new_full((training.draw_count, len(losses)), math.nan), losses <= self.exact_error
        for index in choices[choices >= 0].unique().tolist():
            (smoother, scale), columns = candidates[index], (choices == index).nonzero()[:, 0]
            values[:, columns] = scale.invert(smoother.predict(scale.values[:, columns]), columns)
            is_exact[columns] &= smoother.squared_length is None
        return values, held_out, is_exact

    def _estimate_value_error(self, draws: Tensor, held_out: Tensor, true: Tensor) -> Tensor:
        """From (n, k) predictions at the draws, and (N, k) predicted and true values of runs. NaN is ignored.

        No quantile moves much farther than the root mean square error in normal scores, overall or in either tail.
        """
        ordered, is_known = draws.sort(0).values, ~true.isnan()
        predicted, scores = (self._convert_to_scores(compute_empirical_cdf(ordered, part)) for part in (held_out, true))
        tails = predicted.maximum(scores) > self.tail_score, predicted.minimum(scores) < -self.tail_score
        masks, count = torch.stack([is_known, *tails]) & is_known, is_known.sum(0)
        mean_squares = (predicted - scores).square().where(masks, 0.0).sum(1) / masks.sum(1).clamp(min=1)
        errors = mean_squares.amax(0).sqrt() * (1 + self.standard_errors / count.sqrt())
        return errors.masked_fill(count < 5, math.inf)

    def _estimate_probability_error(self, probability: Tensor, margin: Tensor) -> Tensor:
        low, middle, high = (self._convert_to_scores(probability + sign * margin) for sign in (-1, 0, 1))
        return torch.maximum(high - middle, middle - low)

    def _convert_to_scores(self, probability: Tensor) -> Tensor:
        return ndtri(probability.clamp(self.min_probability, 1 - self.min_probability))


def _compute_range(values: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    return values.where(mask, math.inf).amin(0), values.where(mask, -math.inf).amax(0)
