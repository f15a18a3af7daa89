"""Whether the data are consistent with the outputs plus the noise. A mismatch is usually no fault of the sampling.

Every test reads one array: the (draws, m) normal scores of the data at some of the samples. If the model and the
likelihood are right, each row is independent and standard normal, however many parameters were fitted. So each
statistic is a median over the rows, which is conservative.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri, ndtri, stdtrit

from faki.checks.protocol import FALSE_ALARM_RATE, CheckContext, Finding, Weight
from faki.checks.rendering import create_finding
from faki.kalman.assumptions import measure_departures
from faki.kalman.innovations import Innovations
from faki.likelihoods.series import find_predecessors
from faki.numerics.devices import ReadQueue, read_arrays
from faki.numerics.statistics import compute_median


class Subsample(NamedTuple):
    """Evenly spaced samples whose outputs have a positive likelihood."""

    rows: np.ndarray  # (n,) among the samples
    chi_squares: np.ndarray  # (n,)
    outputs: np.ndarray  # (n, m)
    scores: np.ndarray | None  # (n, m), unless the likelihood has none


class Outliers(NamedTuple):
    indices: list[int]  # among the observations in use, the worst first
    unlisted_count: int
    remaining_chi_square: float  # without them
    shifts: np.ndarray  # (d,) of the parameters' means without them, in posterior sds; zero if unknown


@dataclass(frozen=True)
class ResidualTests:
    """Statistics of (draws, m) normal scores."""

    clip_limit: float = 3.0  # in robust sds, so that no outlier can create or hide a correlation
    geary_standard_errors: float = 5.0
    min_geary_gap: float = 0.03  # that of Student's t with nine degrees of freedom
    max_listed_count: int = 8  # of outliers
    min_draw_count: int = 32  # to estimate leverages
    max_leverage: float = 0.9  # the draws cannot resolve a larger one
    max_linear_variance: float = 1.5  # no linear model gives a score more variance; two modes can

    def compute_outlier_limit(self, scores: np.ndarray, infers_noise: bool) -> float:
        """The absolute score above which a datum is an outlier, under the noise model and relative to the others.

        An inferred noise level grows to absorb an outlier, which then shows only relative to the other scores.
        """
        size, scale = scores.shape[1], _estimate_scale(scores)
        dof = 0.3675 * size  # the efficiency of the median absolute deviation
        nominal = -float(ndtri(FALSE_ALARM_RATE / 2 / size))
        relative = -float(stdtrit(dof, FALSE_ALARM_RATE / 2 / size)) * scale
        if scale > 1 + 3 / math.sqrt(2 * dof):  # the other scores are too large as well
            return relative
        return min(nominal, relative) if infers_noise else nominal

    def compute_lag_correlation(self, scores: np.ndarray, predecessors: np.ndarray) -> tuple[float, float]:
        """The lag-1 correlation and its critical value. `predecessors` has each datum's previous index, or −1."""
        if len(linked := np.flatnonzero(predecessors >= 0)) < 3:
            return 0.0, 1.0
        bound = self.clip_limit * _estimate_scale(scores)
        current, previous = (scores[:, columns].clip(-bound, bound) for columns in (linked, predecessors[linked]))
        norms = np.linalg.norm(current, axis=1).clip(min=1e-8) * np.linalg.norm(previous, axis=1).clip(min=1e-8)
        limit = -float(stdtrit(len(linked) - 1, FALSE_ALARM_RATE / 2))
        return float(np.median(np.vecdot(current, previous) / norms)), limit / math.sqrt(len(linked) - 1 + limit**2)

    def has_heavy_tails(self, scores: np.ndarray) -> bool:
        """Geary's test, on the ratio of the mean absolute score to the root mean square."""
        gap = math.sqrt(2 / math.pi) - float(np.median(abs(scores).mean(1) / np.sqrt((scores**2).mean(1))))
        standard_error = math.sqrt((1 - 3 / math.pi) / scores.shape[1])
        return gap > max(self.geary_standard_errors * standard_error, self.min_geary_gap)

    def find_outliers(self, scores: np.ndarray, parameters: np.ndarray, limit: float) -> Outliers:
        """Delete outliers one at a time, as in a linear model: one with high leverage also displaces its neighbours.

        Deleting observation i moves any mean by its covariance with score i, times that score's mean, over one minus
        its variance. `parameters` is (draws, d).
        """
        count, size = scores.shape
        joined = np.nan_to_num(np.hstack([scores, (parameters - parameters[0]) / parameters.std(0)]), True, 0, 0, 0)
        initial_mean, mean = joined.mean(0), joined.mean(0)
        is_linear = (joined.var(0) < self.max_linear_variance) & (count >= self.min_draw_count)
        anomalies = (joined - mean) * is_linear / math.sqrt(count)
        # A linear model's scores have a variance below 1 in every direction. With more, as between modes, the deletions
        # would diverge. The factor is the largest eigenvalue that sampling gives (Marchenko and Pastur, 1967).
        chance = (1 + math.sqrt(min(size, parameters.shape[1]) / count)) ** 2
        anomalies *= np.linalg.norm(anomalies[:, :size], 2) ** 2 < self.max_linear_variance * chance
        candidates = np.flatnonzero(abs(mean[:size]) > limit)
        indices: list[int] = []
        while len(candidates) and len(indices) < self.max_listed_count:
            complements = (1 - np.square(anomalies[:, candidates]).sum(0)).clip(1 - self.max_leverage)
            worst = np.argmax(abs(mean[candidates]) / np.sqrt(complements))
            index, complement = int(candidates[worst]), complements[worst]
            covariances = anomalies[:, index] @ anomalies
            mean += covariances * mean[index] / complement
            anomalies += np.outer(anomalies[:, index], covariances) / (complement + math.sqrt(complement))
            mean[index], anomalies[:, index] = 0, 0
            indices.append(index)
            candidates = candidates[abs(mean[candidates]) > limit]
        return Outliers(indices, len(candidates), mean[:size] @ mean[:size], (mean - initial_mean)[size:])


def _estimate_scale(scores: np.ndarray, max_count: int = 1 << 16) -> float:
    return float(np.median(abs(scores.ravel()[:: 1 + scores.size // max_count])) / ndtri(0.75))


@dataclass(frozen=True)
class NoiseConfig:
    max_draw_count: int = 200
    max_score_count: int = 1 << 18  # with many observations, this reduces the number of draws
    inexact_mean_square: float = 3.0  # allowed for scores that are not exactly normal; Cauchy noise gives 2.8
    # Chi-squares per observation
    min_chi_square: float = 0.25  # below it, the noise sd is overstated by a factor of two
    acceptable_chi_square: float = 1.2  # however many observations there are
    gross_chi_square: float = 100.0  # such a misfit is a doubt, whatever explains it
    max_nonlinearity: float = 0.5  # total departure from a linear model, in noise sds
    linearity_run_count: int = 500  # runs beyond d that are tested for linearity
    # An inferred misfit is suspect if it beats the last runs by this factor and by so many sds of a chi-square.
    misfit_ratio: float = 1.5
    misfit_standard_errors: float = 2.5
    min_correlation: float = 0.2  # a weaker one widens no interval by more than a quarter
    max_outlier_fraction: float = 0.05  # of the observations, for outliers to explain a poor fit
    max_unexplained_fraction: float = 0.5  # of the data's variance
    tests: ResidualTests = field(default_factory=ResidualTests)


def check_noise(context: CheckContext, config: NoiseConfig = NoiseConfig()) -> Iterator[Finding]:
    context.diagnostics |= {"poor_fit": None, "outliers": [], "inferred_fit": None}
    if context.ensemble.is_final and context.state.simulation is None:  # SimulationCheck tests a learnt likelihood
        yield from _DataFit(context, config).check()


class _DataFit:
    """The fit of the samples to the observations in use."""

    def __init__(self, context: CheckContext, config: NoiseConfig) -> None:
        self.context, self.config, self.size = context, config, context.observed_count
        self.problem, self.state, self.draws = context.problem, context.state, context.ensemble.draws
        self.likelihood = self.problem.target.select_likelihood(context.ensemble.observed)
        self.generator = self.problem.generator("draws", 0)
        self.scatter = 0.0 if context.has_swept else context.diagnostics["random"] or 0.0  # left in the outputs
        self.allowance = 1.0 if self.likelihood.has_exact_scores else config.inexact_mean_square
        limit = max(float(chdtri(self.size, FALSE_ALARM_RATE)), config.acceptable_chi_square * self.size)
        # A simulator's estimated covariance inflates the chi-square.
        self.chi_square_limit = limit * (self.allowance if self.likelihood.has_density else 2)
        # The index of each observation's immediate predecessor in its series, or −1 if that is not in use.
        previous = find_predecessors(replace(self.problem.data, y=torch.from_numpy(context.y))).numpy()
        is_linked = (previous >= 0) & context.observed[previous]
        self.predecessors = np.where(is_linked, context.observed.cumsum()[previous] - 1, -1)[context.observed]

    def check(self) -> Iterator[Finding]:
        sample, diagnostics = self._read_subsample(), self.context.diagnostics
        if sample and self._is_extrapolated():
            yield from self._check_inferred_fit(float(np.median(sample.chi_squares)) / self.size)
        if diagnostics["inferred_fit"] or self.problem.settings.stop != "posterior":
            sample = None
        chi_square, outliers = self._estimate_chi_square(sample), self._find_outliers(sample)
        is_poor = chi_square > self.chi_square_limit
        cause = self._explain_misfit(outliers) if is_poor else None
        if cause:
            diagnostics["poor_fit"] = chi_square / self.size
            yield self._report_poor_fit(chi_square / self.size, cause)
        scores = sample.scores if sample and not diagnostics["collapsed"] else None
        is_overstated = chi_square < self.config.min_chi_square * self.size
        if sample and scores is not None:
            yield from self._check_correlation(scores, sample.outputs, is_overstated)
        if cause == "mode":  # which could cause any of the remaining findings
            return
        if outliers:
            yield self._report_outliers(outliers)
        yield from self._check_unknowns()
        if scores is None or not self.likelihood.has_exact_scores:
            return
        if is_overstated and chi_square < chdtri(self.size, 1 - FALSE_ALARM_RATE):
            advice = self.likelihood.advice.scale if self.likelihood.is_gaussian or self.likelihood.names else None
            yield create_finding("overstated", noise_ratio=math.sqrt(chi_square / self.size), likelihood_advice=advice)
        if (not outliers or outliers.unlisted_count) and self.config.tests.has_heavy_tails(scores):
            yield create_finding("heavy_tails", likelihood_advice=self.likelihood.advice.tails)

    def _read_subsample(self) -> Subsample | None:
        """The likelihood's unknowns are held at their medians. None if the samples have no usable outputs."""
        draws, likelihood, total = self.draws, self.likelihood, len(self.context.ensemble.samples)
        count = max(1, min(self.config.max_draw_count, self.config.max_score_count // self.size))
        rows = slice(0, total, math.ceil(total / count))
        indices, device = np.flatnonzero(self.context.observed), self.context.ensemble.observed.device
        columns = slice(self.size) if self.context.observed.all() else torch.as_tensor(indices, device=device)
        if draws is None or not likelihood.has_density or (outputs := draws.outputs.values(rows, columns)) is None:
            return None
        unknowns = None if draws.unknowns is None else compute_median(draws.unknowns).expand(len(outputs), -1)
        scores = likelihood.compute_normal_scores(outputs, unknowns, self.generator)
        fits = likelihood.measure_fit(outputs, unknowns)[0]
        indicators, chi_squares, host_outputs, host_scores = read_arrays(
            fits
            if likelihood.is_gaussian
            else likelihood.log_prob(outputs, unknowns, 1.0),  # finite for possible outputs
            fits,
            outputs,
            outputs if scores is None else scores,
        )
        if not (kept := np.isfinite(indicators)).any():
            return None
        kept_scores = None if scores is None else host_scores[kept] / math.hypot(1, self.scatter)
        return Subsample(np.arange(total)[rows][kept], chi_squares[kept], host_outputs[kept], kept_scores)

    def _is_extrapolated(self) -> bool:
        """A Kalman step infers the outputs of a linear model exactly, unless it was localised."""
        source, emulation = self.draws and self.draws.outputs.source, self.state.emulation
        if source != "kalman":
            return source == "emulator" and emulation is not None and not emulation.has_passed
        if self.problem.localisation is not None or (nonlinearity := self.state.history[-1].nonlinearity) is None:
            return True
        return nonlinearity > self.config.max_nonlinearity and not self.scatter

    def _check_inferred_fit(self, inferred: float) -> Iterator[Finding]:
        run, history = self.state.history[-1].misfit, self.state.history
        is_significant = run - inferred > self.config.misfit_standard_errors * math.sqrt(2 / self.size)
        if is_significant and run > self.config.misfit_ratio * inferred:
            self.context.diagnostics["inferred_fit"] = {"shown": inferred, "run": run}
            weight: Weight = "doubt" if len(history) > 1 else "note"  # the prior's misfit is expected to be high
            yield create_finding("inferred_fit", weight, inferred_misfit=inferred, run_misfit=run)

    def _estimate_chi_square(self, sample: Subsample | None) -> float:
        """The median over the samples. If they have no credible outputs, it is estimated from the last round."""
        if sample:
            return float(np.median(sample.chi_squares if sample.scores is None else np.square(sample.scores).sum(1)))
        last = self.state.history[-1]
        if last.surprise is not None and not self.likelihood.sampled_count:
            return last.surprise
        if self.problem.settings.stop == "discrepancy" or last.kind == "kalman":
            return 0.0
        # The posterior's spread adds about 1 for each informed direction.
        return last.misfit * self.size - min(self.size, self.context.ensemble.members.shape[1])

    def _find_outliers(self, sample: Subsample | None) -> Outliers | None:
        if sample is None or sample.scores is None:
            return None
        infers_noise = self.likelihood.has_exact_scores and bool(self.likelihood.names)
        limit = self.config.tests.compute_outlier_limit(sample.scores, infers_noise) * math.sqrt(self.allowance)
        if not (abs(sample.scores.mean(0)) > limit).any():
            return None
        samples = self.context.ensemble.samples[sample.rows.tolist()]
        (parameters,) = read_arrays(self.problem.coordinates.to_parameters(samples))
        outliers = self.config.tests.find_outliers(sample.scores, parameters, limit)
        return outliers if outliers.indices else None

    def _explain_misfit(self, outliers: Outliers | None) -> str:
        """Outliers are the cause if they are few and isolated, and the rest fit. Adjacent ones can be a wrong mode."""
        if outliers and not outliers.unlisted_count and outliers.remaining_chi_square <= self.chi_square_limit:
            are_adjacent = np.isin(self.predecessors[outliers.indices], outliers.indices).any()
            if len(outliers.indices) <= self.config.max_outlier_fraction * self.size and not are_adjacent:
                return "outliers"
        return "noise" if self._is_linear() else "mode"

    def _is_linear(self) -> bool:
        """Whether the model was measured to be linear from the prior on, which rules out another mode."""
        state, runs, observed = self.state, self.state.evaluations, self.context.ensemble.observed
        measured = [record.nonlinearity for record in state.history if record.kind == "kalman"]
        if state.emulation or state.is_fallback:  # other methods keep only few runs
            if runs is None or self.draws is None:
                return False
            points = runs.points[: runs.points.shape[1] + self.config.linearity_run_count]
            outputs = runs.gather_outputs(torch.arange(len(points), device=points.device), observed.nonzero()[:, 0])
            outputs /= self.draws.noise_std[observed]
            if not (kept := points.isfinite().all(1) & outputs.square().sum(1).isfinite()).any():
                return False
            innovations = Innovations(outputs[kept], overwrite=True)
            measured.append(measure_departures(points[kept], innovations, 1.0, self.generator, ReadQueue())[0])
        total = math.hypot(*(math.inf if value is None else value for value in measured))
        return bool(measured) and total <= self.config.max_nonlinearity

    def _report_poor_fit(self, chi_square: float, cause: str) -> Finding:
        weight: Weight = "doubt" if chi_square > self.config.gross_chi_square else "noise"
        if cause == "mode":  # an emulator that passed its test has already searched for a better fit
            has_searched = self.state.emulation and self.state.emulation.has_passed and not self.state.is_fallback
            weight = "doubt" if has_searched else "fault"
        is_kalman = self.draws is not None and self.draws.outputs.source == "kalman"
        return create_finding(
            "poor_fit",
            weight,
            cause=cause,
            chi_square=chi_square,
            noise_ratio=math.sqrt(chi_square),
            is_restricted=is_kalman and (self.context.can_localise or self.problem.localisation is not None),
            has_density=self.likelihood.has_density,
            likelihood_advice=self.likelihood.advice.scale,
            action={"outliers": "none", "noise": "likelihood"}.get(cause),
        )

    def _check_correlation(self, scores: np.ndarray, outputs: np.ndarray, is_overstated: bool) -> Iterator[Finding]:
        config, likelihood = self.config, self.likelihood
        correlation, critical_value = config.tests.compute_lag_correlation(scores, self.predecessors)
        if abs(correlation) <= max(critical_value, config.min_correlation) * (1 if likelihood.has_exact_scores else 2):
            return
        # On noise-free data the only residuals are the smooth ones from posterior spread and prior shrinkage. The part
        # of the scores that all draws share comes from the data.
        shared_variance = np.mean(scores.mean(0) ** 2 - scores.var(0) / max(len(scores) - 1, 1))
        if shared_variance < min(config.min_correlation, 2 * (1 + self.context.ensemble.members.shape[1]) / self.size):
            return
        y = self.context.y[self.context.observed]
        unexplained_fraction = np.median(np.square(outputs - y).mean(1)) / y.var(ddof=1)
        is_absorbed = likelihood.names and unexplained_fraction > config.max_unexplained_fraction
        yield create_finding(
            "no_fit" if is_absorbed and not self._is_linear() else "correlated",
            correlation=correlation,
            is_too_narrow=correlation > 0 and not is_overstated,  # a far too large Gamma widens the intervals
            factor=math.sqrt(max(1 + correlation, 0) / max(1 - correlation, 1 / self.size)),
            likelihood_advice=likelihood.advice.correlation,
        )

    def _report_outliers(self, outliers: Outliers) -> Finding:
        indices = np.flatnonzero(self.context.observed)[outliers.indices].tolist()
        self.context.diagnostics["outliers"] = [self.context.observation_labels[index] for index in indices]
        column = int(abs(outliers.shifts).argmax())
        return create_finding(
            "outliers",
            names=", ".join(map(self.problem.data.name_observation, indices)),
            has_unlisted=outliers.unlisted_count > 0,
            unlisted_count=outliers.unlisted_count,
            has_effect=bool(outliers.shifts.any()),
            parameter=self.problem.names[column],
            shift=float(outliers.shifts[column]),
            likelihood_advice=self.likelihood.advice.tails,
        )

    def _check_unknowns(self) -> Iterator[Finding]:
        if self.draws is not None and (unknowns := self.draws.unknowns) is not None:
            distances = abs(read_arrays(self.likelihood.compute_prior_scores(unknowns))[0])
            if distances[worst := int(distances.argmax())] > -ndtri(FALSE_ALARM_RATE / 2 / len(distances)):
                median = float(self.likelihood.transform_unknowns(unknowns)[:, worst].median())
                yield create_finding("noise_outside_prior", name=self.likelihood.names[worst], median=median)
