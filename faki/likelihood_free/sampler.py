"""Pseudo-marginal random-walk Metropolis (Andrieu and Roberts, 2009).

A pseudo-marginal chain rejects even the smallest steps after a high estimate, so tuning it to an acceptance rate
shrinks the proposal to nothing. During tuning the chains therefore estimate their current point afresh at every step.
They then sample a wider distribution than the posterior, by a known factor that is removed at the end. The scale starts
from that of Roberts, Gelman and Gilks (1997), and is tuned by steps of Robbins and Monro (1951).
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.special import erfcx
from torch import Tensor

from faki.errors import InversionWarning, ModelError
from faki.labels.containers import order_items
from faki.likelihood_free.chains import Chains
from faki.models.interop import has_rng_parameter
from faki.numerics import randomness
from faki.numerics.arrays import Format, to_tensor
from faki.numerics.backend import isolate_arithmetic
from faki.numerics.limits import check_memory, validate_count
from faki.priors.coordinates import HOST
from faki.priors.prior import Prior, get_coordinates
from faki.priors.samples import check_names
from faki.report.progress import should_show_progress
from faki.sampling import metropolis
from faki.sampling.metropolis import Particles, Proposal


@dataclass(frozen=True, kw_only=True)
class SamplerConfig:
    """The hyperparameters of `pseudo_marginal`."""

    min_draws: int = 4
    max_start_attempts: int = 100  # estimates that a chain may spend on finding a start
    replicate_count: int = 24  # estimates that measure the noise
    max_axis_sweeps: int = 50  # of steps in one coordinate at a time
    axis_step: float = 2.0  # in one dimension, `acceptance` comes with steps twice as long as the usual 2.38 sds
    acceptance: float = 0.25
    covariance_interval: int = 8  # the fewest steps between two estimates of the proposal's covariance


class Space(NamedTuple):
    """A `Prior`'s standard normal coordinates, or the parameters of a log density, as float64 rows on the host."""

    names: list[str]
    to_parameters: Callable[[Tensor], Tensor]
    log_prior: Callable[[Tensor], Tensor]
    start: Tensor | None  # None when the chains start from draws of the prior
    widths: Tensor  # a first estimate of the posterior's standard deviations


def pseudo_marginal(
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    initial: Any = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    names: Sequence[str] | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Chains:
    """Sample a posterior whose likelihood can only be estimated, as by `abc_log_likelihood`.

    A chain keeps the estimate that its point was accepted with, so it samples the prior times the *mean* of the
    likelihood estimate: the exact posterior when that is unbiased. Ctrl-C after the warm-up returns the draws so far.

    Args:
        log_likelihood: maps (d,) NumPy parameters to the log of an estimate, which may be −inf. If it has a parameter
            named `rng` it gets a seeded NumPy generator. It is never called where the prior density is zero.
        prior: a `faki.Prior`, or a function from (d,) parameters to their log density.
        initial: (d,) or (chains, d) starting parameters. A `Prior` supplies its own draws by default.
        draws: the steps kept from each chain.
        warmup: the steps before those. The first four fifths tune the proposal, at two estimates each.
        chains: how many chains. They share one proposal.
        names: the parameters' names, if the prior has none.
        seed: one seed gives one result; an unseeded run records its own.
        progress: show a bar; by default on a terminal or in a notebook only.

    Returns:
        The `Chains`, with their draws and diagnostics.

    >>> def estimate(theta, rng):  # a Gaussian log-likelihood, with noise
    ...     return -((theta[0] - 1) ** 2) / 2 + rng.normal(0, 0.1)
    >>> chains = faki.pseudo_marginal(estimate, faki.Prior({"a": stats.norm()}), draws=50, warmup=50, chains=2, seed=0)
    >>> chains.draws.shape, chains.samples.shape
    ((2, 50, 1), (100, 1))
    """
    from tqdm.auto import tqdm

    config = SamplerConfig()
    validate_count("draws", draws, config.min_draws)
    validate_count("warmup", warmup, 0)
    validate_count("chains", chains, 1)
    seed, subject = randomness.resolve_seed(seed), f"chains={chains:,} with draws={draws:,} and warmup={warmup:,}"
    check_memory(subject, chains * (draws + warmup))  # first, since the chains' starts are an array too
    target = _EstimatedTarget(log_likelihood, build_space(prior, initial, chains, names), seed)
    check_memory(subject, chains * (draws + warmup) * len(target.space.widths))
    generator, tuning_count = randomness.generator(seed, "step", 0, HOST.device), 4 * warmup // 5
    with tqdm(total=warmup + draws, desc="chains", disable=not should_show_progress(progress)) as bar:
        start = _start_chains(target, chains, config, generator)
        particles, kernel, noise = _tune_kernel(target, start, tuning_count, config, generator, bar.update)
        trace, burn_in = [particles], warmup - tuning_count

        def record_step(state: metropolis.Chains) -> metropolis.Chains:
            trace.append(state.particles)
            bar.update()
            return state

        try:
            metropolis.run_chains(target, particles, [kernel], burn_in + draws, generator, record_step)
        except KeyboardInterrupt:
            if (draw_count := len(trace) - 1 - burn_in) < config.min_draws:
                raise
            warnings.warn(f"Interrupted after {draw_count} of {draws} draws.", InversionWarning, stacklevel=2)
    result = _collect_chains(target, trace[burn_in:], noise, seed)
    for message in result.warnings:
        warnings.warn(message, InversionWarning, stacklevel=2)
    return result


class _EstimatedTarget:
    """The log prior plus a fresh estimate of the log-likelihood. It counts the estimates."""

    def __init__(self, log_likelihood: Callable[..., Any], space: Space, seed: int) -> None:
        if not callable(log_likelihood):
            raise TypeError("log_likelihood must be a function from (d,) parameters to the log of an estimate.")
        self.space, self.evaluation_count, self.failure_count, self._function = space, 0, 0, log_likelihood
        rng = np.random.default_rng(randomness.derive_seed(seed, "model"))
        self._options = {"rng": rng} if has_rng_parameter(log_likelihood) else {}

    @torch.no_grad()
    def __call__(self, positions: Tensor) -> Tensor:
        log_prior = self.space.log_prior(positions)
        with isolate_arithmetic():
            rows = self.space.to_parameters(positions)[is_inside := log_prior.isfinite()].numpy()
        estimates = [_convert_to_number(self._function(row.copy(), **self._options), "log_likelihood") for row in rows]
        self.evaluation_count += len(estimates)
        self.failure_count += sum(map(math.isnan, estimates))
        densities = log_prior + torch.zeros_like(log_prior).masked_scatter_(is_inside, positions.new_tensor(estimates))
        return densities.nan_to_num_(-math.inf, neginf=-math.inf)


@dataclass(frozen=True)
class _RandomWalk:
    """Steps of covariance `scale`² (2.38² / k) RᵀR, where the (k, d) `root` R estimates that of the target."""

    root: Tensor
    scale: float = 1.0

    def propose(self, points: Tensor, generator: torch.Generator) -> Proposal:
        steps = randomness.draw_standard_normal((len(points), len(self.root)), points, generator) @ self.root
        return Proposal(points.add(steps, alpha=self.scale * 2.38 / math.sqrt(len(self.root))), points.new_zeros(()))

    def fit_covariance(self, window: Tensor) -> "_RandomWalk":
        """Take the covariance within the (steps, chains, d) `window`, blended with the present one if few moved."""
        move_count = int(window.diff(dim=0).any(2).sum())
        weight, anomalies = move_count / (move_count + 2 * len(self.root)), (window - window.mean(0)).flatten(0, 1)
        rows = torch.cat([math.sqrt(weight / len(anomalies)) * anomalies, math.sqrt(1 - weight) * self.root])
        return replace(self, root=torch.linalg.qr(rows, mode="r").R)


def _start_chains(target: _EstimatedTarget, count: int, config: SamplerConfig, generator: torch.Generator) -> Particles:
    start, widths = target.space.start, target.space.widths
    positions, densities = widths.new_zeros(count, len(widths)), widths.new_full((count,), -math.inf)
    for _ in range(config.max_start_attempts):
        is_pending = densities.isinf()
        points = randomness.draw_standard_normal(tuple(positions.shape), widths, generator) if start is None else start
        positions[is_pending], densities[is_pending] = points[is_pending], target(points[is_pending])
        if densities.isfinite().all():
            return Particles(positions, densities)
    raise ModelError(
        f"A chain could not start: {config.max_start_attempts} likelihood estimates were zero or NaN, the last at "
        f"{target.space.to_parameters(positions[densities.isinf()])[0].tolist()}. Give initial= near the posterior, or "
        "use a wider kernel."
    )


def _tune_kernel(
    target: _EstimatedTarget,
    particles: Particles,
    step_count: int,
    config: SamplerConfig,
    generator: torch.Generator,
    report_step: Callable[[], Any],
) -> tuple[Particles, _RandomWalk, float]:
    """The chains after `step_count` tuning steps, the kernel for the exact chains, and the log estimate's sd."""
    nonzero_fraction = 1.0

    def tune_scale(kernel: _RandomWalk, age: int) -> _RandomWalk:
        nonlocal particles, nonzero_fraction
        fresh = target(particles.points)
        particles = Particles(particles.points, fresh.where(fresh.isfinite(), particles.log_density))
        particles, acceptance = metropolis.step_chains(target, particles, kernel, generator)
        # An estimate that is often zero, as under a uniform kernel, caps the acceptance of even the shortest step.
        nonzero_fraction += (float(fresh.isfinite().double().mean()) - nonzero_fraction) / 10
        report_step()
        error = min(float(acceptance) / nonzero_fraction, 2) - config.acceptance
        return replace(kernel, scale=kernel.scale * math.exp(2 * error / math.sqrt(1 + age)))

    # One coordinate at a time finds widths that differ by orders of magnitude; the covariance alone learns them slowly.
    axes = [_RandomWalk(config.axis_step * row[None]) for row in target.space.widths.diag()]
    sweep_count = min(config.max_axis_sweeps, step_count // (3 * len(axes)))
    for sweep in range(sweep_count):
        axes = [tune_scale(axis, sweep // 10) for axis in axes]
    kernel = _RandomWalk(torch.cat([axis.root * axis.scale for axis in axes]) / config.axis_step)
    history, next_fit = [particles.points], config.covariance_interval
    for age in range(step_count - sweep_count * len(axes)):
        if age == next_fit:
            kernel = kernel.fit_covariance(torch.stack(history[age // 3 :]))
            next_fit = age + max(config.covariance_interval, age // 20)
        kernel = tune_scale(kernel, age)
        history.append(particles.points)
    noise = _measure_noise(target, particles.points, config.replicate_count)
    # With fresh estimates on both sides, small steps are accepted as under the posterior to the power 2q / (1 + q),
    # q = exp(noise²) erfc(noise). Noise also lets long steps through, so a scale above 1 is limited.
    power = 2 * erfcx(noise) / (1 + erfcx(noise))
    return particles, replace(kernel, scale=min(kernel.scale, 1 + power) * math.sqrt(power)), noise


def _measure_noise(target: _EstimatedTarget, positions: Tensor, replicate_count: int) -> float:
    """The standard deviation of the non-zero log estimates, pooled over the chains' points."""
    replicates = torch.stack([target(positions) for _ in range(max(2, replicate_count // len(positions)))], dim=1)
    groups = [row[row.isfinite()] for row in replicates]
    variances = [float((group - group[0]).var()) for group in groups if len(group) > 1]
    return math.sqrt(np.mean(variances)) if variances else 0.0


@isolate_arithmetic()
def _collect_chains(target: _EstimatedTarget, trace: list[Particles], noise: float, seed: int) -> Chains:
    """`trace` starts with the last state of the warm-up."""
    positions = torch.stack([particles.points for particles in trace], dim=1)
    return Chains(
        draws=np.stack([target.space.to_parameters(chain[1:]).numpy() for chain in positions]),
        names=target.space.names,
        log_likelihood=np.stack([each.log_density - target.space.log_prior(each.points) for each in trace[1:]], 1),
        acceptance=positions.diff(dim=1).any(2).double().mean(1).numpy(),
        noise=noise,
        n_evaluations=target.evaluation_count,
        n_failed=target.failure_count,
        seed=seed,
    )


def build_space(prior: Any, initial: Any, chain_count: int, names: Sequence[str] | None) -> Space:
    """Check the arguments that describe the prior and the starting points."""
    if expected := (prior.names if isinstance(prior, Prior) else None) or names:
        is_table = np.ndim(initial) == 2 and hasattr(initial, "T")
        initial = order_items(initial.T if is_table else initial, expected, "initial")
        initial = to_tensor(initial, "initial").T if is_table else initial
    start = None if initial is None else _read_starting_points(initial, chain_count)
    if isinstance(prior, Prior):
        return _build_normal_space(prior, start, names)
    if not callable(prior):
        raise TypeError(
            f"prior must be a faki.Prior or a function that gives a log density, not {type(prior).__name__}."
        )
    if start is None:
        raise ValueError("A log density cannot be drawn from: give starting points as initial=, or pass a faki.Prior.")

    def compute_log_prior(positions: Tensor) -> Tensor:
        values = positions.new_tensor([_convert_to_number(prior(row.copy()), "The prior") for row in positions.numpy()])
        return values.masked_fill(values.isnan(), -math.inf)

    if len(outside := start[compute_log_prior(start).isinf()]):
        raise ValueError(f"The prior density is zero at the initial point {outside[0].tolist()}.")
    widths = start.std(0, correction=0).where((start != start[0]).any(0), 0.1 * start[0].abs().where(start[0] != 0, 1))
    return Space(check_names(names, start.shape[1]), torch.clone, compute_log_prior, start, widths)


def _convert_to_number(value: Any, source: str) -> float:
    """The single number that a user's function returned."""
    if isinstance(value, float) and value != math.inf:  # the usual case, in a hundredth of the time
        return value
    values = None if value is None else to_tensor(value, f"The value of {source}", HOST.device)
    if values is None or values.numel() != 1 or values == math.inf:
        raise ValueError(f"{source} must return one number below infinity for (d,) parameters, and returned {value!r}.")
    return float(values)


def _read_starting_points(initial: Any, chain_count: int) -> Tensor:
    points = torch.atleast_2d(to_tensor(initial, "initial", HOST.device))
    if points.ndim != 2 or len(points) not in (1, chain_count) or not points.numel() or not points.isfinite().all():
        raise ValueError(
            f"initial must be finite, with the shape (d,) or ({chain_count}, d); its shape is {tuple(points.shape)}."
        )
    return points.expand(chain_count, -1).clone()


def _build_normal_space(prior: Prior, start: Tensor | None, names: Sequence[str] | None) -> Space:
    coordinates = get_coordinates(prior, Format.of(0.0))
    probes = torch.from_numpy(np.random.default_rng(0).normal(0, 0.3, (16, prior.dim)))
    ranges = np.ptp(coordinates.to_parameters(probes).numpy(), axis=0)
    if start is not None:
        if start.shape[1] != len(ranges):
            raise ValueError(f"initial has {start.shape[1]} parameters, and the prior has {len(ranges)}.")
        if (positions := coordinates.invert_parameters(start)) is None:
            positions = torch.stack([_invert_map(coordinates.to_parameters, row, ranges, prior.dim) for row in start])
        if len(outside := start[~positions.isfinite().all(1)]):
            raise ValueError(f"The initial point {outside[0].tolist()} is outside the prior, or far out in its tails.")
        start = positions
    names = check_names(prior.names if names is None else names, len(ranges))
    return Space(names, coordinates.to_parameters, coordinates.log_density, start, torch.full_like(probes[0], 0.3))


def _invert_map(to_parameters: Callable[[Tensor], Tensor], point: Tensor, ranges: np.ndarray, size: int) -> Tensor:
    """Coordinates that map to `point`, or NaN. They are searched for, since a user's transform has no inverse."""

    def compute_residuals(position: np.ndarray) -> np.ndarray:
        differences = to_parameters(torch.from_numpy(position)[None])[0] - point
        return np.arcsinh(differences.numpy() / np.where(ranges > 0, ranges, 1))

    solution = least_squares(compute_residuals, np.zeros(size), gtol=1e-15)
    return torch.from_numpy(np.where(np.abs(solution.fun).max() <= 1e-3, solution.x, np.nan))
