"""The time to a score of 0.3, defined in one way for faki, the bare torch loop and blackjax.

It is the time of a whole fit, from prior samples to final samples, and counts only if the final score is at most 0.3.
Times and scores are medians over the seeds. Each method has a fixed number of sweeps, which is raised until a fit
reaches the score. Only that fit's time counts. If the time limit stops a fit first, its time is a lower bound. One more
row gives faki with `refine="auto"`, which goes on until its own test shows that the members have settled.
"""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from statistics import median

from experiments.benchmark import torch_loops
from experiments.benchmark.faki_fits import time_sweeps
from experiments.benchmark.references import compute_score
from experiments.benchmark.tasks import Task
from experiments.benchmark.timing import TimedFit, TimedModel, time_call

TARGET_SCORE = 0.3
TIME_LIMIT_FACTOR = 4  # the default time limit, over faki's time: enough to show whether faki is three times sooner
HEADER = ["Problem", "J", "Method", "Score", "Model runs", "Seconds", "In the model", "Time to 0.3", "Over faki's"]
# Problem: the bare loop's first sweep count, and the factor by which each failed attempt raises any method's.
SWEEP_SCHEDULES = {"lorenz": (3, 1.25), "heat": (16, 1.3), "stencil": (32, 2.0)}


@dataclass(frozen=True)
class Attempt:
    """The medians over the seeds. `score` is None if a fit was stopped at the time limit."""

    method: str
    score: float | None
    run_count: int
    seconds: float
    model_fraction: float | None

    @property
    def has_reached_target(self) -> bool:
        return self.score is not None and self.score <= TARGET_SCORE


def run_attempt(method: str, task: Task, time_fit: Callable[[int], TimedFit], options: Namespace) -> Attempt:
    fits, scores = [], []
    for seed in range(options.seeds):
        fit = time_fit(seed)
        if fit.samples is None:
            return Attempt(method, None, fit.run_count, fit.seconds, None)
        fits.append(fit)
        scores.append(compute_score(task.name, fit.samples, options))
    fractions = [fit.model_seconds / fit.seconds for fit in fits if fit.model_seconds is not None]
    run_count, seconds = round(median(fit.run_count for fit in fits)), median(fit.seconds for fit in fits)
    return Attempt(method, median(scores), run_count, seconds, median(fractions) if fractions else None)


def raise_sweep_count(
    run: Callable[[int], Attempt], sweep_count: int, factor: float, time_limit: float
) -> Iterator[Attempt]:
    """Attempts with ever more sweeps, until one reaches the score or the time limit."""
    while True:
        yield (attempt := run(sweep_count))
        if attempt.has_reached_target or attempt.score is None or attempt.seconds > time_limit:
            return
        sweep_count = math.ceil(factor * sweep_count)


def attempt_torch_loop(task: Task, member_count: int, time_limit: float, options: Namespace) -> Iterator[Attempt]:
    def time_loop(sweep_count: int, seed: int) -> TimedFit:
        model, generator = TimedModel(task.forward), task.create_generator(seed)
        timed_task, members = replace(task, forward=model), task.sample_prior(member_count, generator)
        samples, seconds = time_call(
            lambda: torch_loops.run_sweeps(timed_task, members, sweep_count, generator, time_limit), options.device
        )
        return TimedFit(None if samples is None else samples.cpu().numpy(), seconds, model.run_count, model.seconds)

    def run(sweep_count: int) -> Attempt:
        method = f"torch loop: {sweep_count} sweeps a step"
        return run_attempt(method, task, lambda seed: time_loop(sweep_count, seed), options)

    return raise_sweep_count(run, *SWEEP_SCHEDULES[task.name], time_limit)


def attempt_blackjax(
    task: Task, particle_count: int, setting_name: str, time_limit: float, options: Namespace
) -> Iterator[Attempt]:
    from experiments.benchmark.blackjax_smc import SETTINGS, time_smc

    first_setting = SETTINGS[setting_name][task.name]

    def run(sweep_count: int) -> Attempt:
        setting = replace(first_setting, sweep_count=sweep_count)
        return run_attempt(
            f"blackjax: {setting}",
            task,
            lambda seed: time_smc(task, particle_count, setting, seed, time_limit),
            options,
        )

    first_count = 1 if options.quick else first_setting.sweep_count
    return raise_sweep_count(run, first_count, SWEEP_SCHEDULES[task.name][1], time_limit)


def format_attempt(attempt: Attempt, faki_attempt: Attempt | None) -> list[object]:
    """The cells from "Method" on. A ratio needs faki to have reached the score."""
    duration = ratio = "not reached"
    if attempt.has_reached_target or attempt.score is None:
        bound = "" if attempt.has_reached_target else "> "
        duration, ratio = f"{bound}{attempt.seconds:.4g}", ""
        if faki_attempt is not None and faki_attempt.has_reached_target:
            ratio = f"{bound}{attempt.seconds / faki_attempt.seconds:.3g}"
    score = "time limit" if attempt.score is None else attempt.score
    fraction = "" if attempt.model_fraction is None else f"{attempt.model_fraction:.0%}"
    return [attempt.method, score, attempt.run_count, attempt.seconds, fraction, duration, ratio]


def compare_methods(
    task: Task, member_count: int, methods: Sequence[str], options: Namespace
) -> Iterator[list[object]]:
    """A row for each attempt of each of `methods`: "faki", "torch" and "blackjax"."""
    faki_attempt, time_limit = None, options.time_limit
    if "faki" in methods:

        def run_faki(refine: int | str) -> Attempt:
            time_fit = partial(time_sweeps, task, member_count, quick=options.quick, refine=refine)
            return run_attempt(f"faki: refine={refine!r}", task, time_fit, options)

        faki_attempt = automatic = run_faki("auto")
        yield [task.name, member_count, *format_attempt(automatic, None)]
        for attempt in () if options.quick else raise_sweep_count(run_faki, 2, 4.0, automatic.seconds):
            if attempt.has_reached_target and not (
                automatic.has_reached_target and automatic.seconds < attempt.seconds
            ):
                faki_attempt = attempt
            yield [task.name, member_count, *format_attempt(attempt, None)]
        time_limit = time_limit or TIME_LIMIT_FACTOR * faki_attempt.seconds
    series = [attempt_torch_loop(task, member_count, time_limit, options)] if "torch" in methods else []
    if "blackjax" in methods and find_spec("blackjax") is None:
        yield [task.name, member_count, "blackjax: not installed", *[""] * 6]
    elif "blackjax" in methods:
        series += [
            attempt_blackjax(task, member_count, name, time_limit, options) for name in options.blackjax_settings
        ]
    for attempts in series:
        for attempt in attempts:
            yield [task.name, member_count, *format_attempt(attempt, faki_attempt)]
            if options.quick:
                break
