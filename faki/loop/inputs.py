"""The user's inputs as a `Problem`, with all that can be checked before a model run."""

from dataclasses import replace

from faki.emulators.store import MAX_STORED_VALUES
from faki.kalman.ensemble import compute_moments
from faki.likelihoods.gamma_forms import bind_likelihood
from faki.loop.localisation import align_localisation
from faki.loop.reading import read_data
from faki.numerics.arrays import Array, Format, select_working_device
from faki.numerics.limits import MAX_STEP_COUNT, check_memory, validate_count
from faki.numerics.randomness import compute_salt, resolve_seed
from faki.priors.coordinates import Unbounded
from faki.priors.samples import PriorSamples, build_working_coordinates
from faki.state.problem import MIN_SAMPLER_MEMBERS, Problem, Summary, sample_columns
from faki.state.settings import Settings

_MIN_STORED_ROUNDS = 4  # an emulator rarely finishes in fewer
_SALT_MEMBERS = 256  # enough to distinguish two ensembles


def build_problem(
    settings: Settings, Gamma: object, summary: Summary | None, prior_samples: object, y: Array
) -> Problem:
    """Check all that can be checked before a model run."""
    if hasattr(prior_samples, "sample") and not hasattr(prior_samples, "shape"):
        raise TypeError("fit takes draws from the prior, not the prior itself. Pass prior.sample(J).")
    samples = prior_samples if isinstance(prior_samples, PriorSamples) else PriorSamples(prior_samples)
    device = select_working_device(Format.of(samples.values).device, settings.device)
    coordinates, initial = build_working_coordinates(samples, device)
    data, raw = read_data(y, summary, coordinates.format, device)
    settings = align_localisation(settings, samples.names, data)
    likelihood = bind_likelihood(Gamma, data)
    seed = resolve_seed(settings.seed)
    problem = Problem(settings, seed, coordinates, initial, samples.names, data, raw, likelihood, summary)
    if isinstance(coordinates, Unbounded):
        mean, std = compute_moments(columns := sample_columns(initial))
        problem = replace(problem, salt=compute_salt((columns[:_SALT_MEMBERS] - mean) / std))
    _check_random_model(problem)
    _check_sizes(problem)
    _check_limits(problem)
    _check_densities(problem)
    _check_known_noise(problem)
    if problem.settings.localisation is not None and (
        names := problem.coordinates.compute_hyperparameters(problem.initial)
    ):
        raise ValueError(f"localisation cannot update {', '.join(names)}. Leave it out, or give the Field numbers.")
    _ = problem.localisation  # building it validates its positions
    return problem


def _check_random_model(problem: Problem) -> None:
    settings, likelihood = problem.settings, problem.likelihood
    if not likelihood.model_noise.is_declared:
        return
    if settings.sweeps_wanted:
        raise ValueError(
            "moves and refine need a deterministic model, and InternalVariability says that this one is random. "
            'Leave them out; emulator="auto" samples the posterior of a random model.'
        )
    if not isinstance(settings.emulator, str | None):
        raise ValueError(
            'An emulator of your own learns outputs without scatter. With InternalVariability, use emulator="auto".'
        )
    if settings.estimators:
        raise ValueError(
            "Kalman steps give no evidence with InternalVariability, whose covariance and mean outputs are both "
            "estimated. Leave out evidence."
        )
    if settings.stop == "consensus":
        raise ValueError(
            "With InternalVariability the members stop contracting once the model's noise exceeds their spread, so "
            'stop="consensus" might never end. Leave out stop, and take the mean of the samples.'
        )
    if (
        likelihood.model_noise.needs_replicates
        and settings.emulator is None
        and 0 < (settings.max_evaluations or 0) < 2 * problem.size
    ):
        raise ValueError(
            f"Without a control run of some length, the {problem.size} members are run twice to measure the scatter, "
            f"and max_evaluations={settings.max_evaluations} is less than that. Raise it, or give a control run."
        )


def _check_sizes(problem: Problem) -> None:
    settings, size = problem.settings, problem.size
    if settings.max_evaluations and settings.max_evaluations < size:
        raise ValueError(
            f"max_evaluations={settings.max_evaluations} is less than one round of {size} members. Raise it, or use "
            "fewer members; 50 suit an emulator."
        )
    values = _MIN_STORED_ROUNDS * size * len(problem.data.y)
    if settings.emulator is not None and values > MAX_STORED_VALUES:
        raise ValueError(
            f"An emulator keeps every run, up to {MAX_STORED_VALUES:,} runs × outputs, and {_MIN_STORED_ROUNDS} "
            f"rounds of {size} runs with {len(problem.data.y):,} outputs would pass that. Thin or summarise "
            "the outputs, or drop the emulator."
        )
    if size < problem.likelihood.min_members:
        raise ValueError(
            f"Estimating a simulator's noise takes at least {problem.likelihood.min_members} members, and well over "
            "d + m to do it well."
        )
    if settings.draws not in (None, size) and not (settings.refine or settings.emulator or problem.can_correct):
        refine = "" if problem.likelihood.model_noise.is_declared else ' or refine="auto"'
        raise ValueError(
            f"Kalman steps give one draw for each of the {size} members. For draws={settings.draws}, add "
            f'emulator="auto"{refine}, or start from that many members.'
        )


def _check_densities(problem: Problem) -> None:
    settings = problem.settings
    if settings.sweeps_wanted and not problem.likelihood.has_density:
        raise ValueError(
            'moves and refine need a likelihood, so a Gamma. For a simulator, use emulator="auto" or '
            "faki.pseudo_marginal."
        )
    if not isinstance(settings.emulator, str | None) and not problem.likelihood.has_density:
        raise ValueError('An emulator of your own learns outputs without noise. For a simulator, use emulator="auto".')
    if not (settings.sweeps_wanted or settings.emulator):
        return
    needs = "moves and refine need" if settings.sweeps_wanted else "An emulator needs"
    if not problem.coordinates.has_density:
        raise ValueError(
            f"{needs} the prior's density. Draw the members with faki.Prior({{...}}).sample(J), "
            "faki.Prior.from_transform(f, dim).sample(J) or faki.Prior.from_samples(samples).sample(J), or pass "
            "faki.PriorSamples(values, log_density=...)."
        )
    if problem.size < MIN_SAMPLER_MEMBERS:
        raise ValueError(f"{needs} at least {MIN_SAMPLER_MEMBERS} members, and there are {problem.size}.")
    is_impossible = problem.coordinates.log_density(problem.initial).isinf()
    if is_impossible.any():
        raise ValueError(f"log_density is not finite at member {int(is_impossible.nonzero()[0])} of prior_samples.")


def _check_known_noise(problem: Problem) -> None:
    settings, likelihood = problem.settings, problem.likelihood
    if {"unbiased", "path"} & set(settings.estimators) and not likelihood.is_gaussian:
        raise ValueError('The "unbiased" and "path" evidence need a known Gamma.')
    observations = problem.target.data_count
    if "unbiased" in settings.estimators and problem.size <= observations + 3:
        raise ValueError(f'evidence="unbiased" needs more than m + 3 = {observations + 3} members.')
    if likelihood.has_density and not likelihood.is_gaussian and settings.stop == "discrepancy":
        raise ValueError('stop="discrepancy" needs Gaussian noise with a known noise level. Use stop="consensus".')


def _check_limits(problem: Problem) -> None:
    """Raise `ValueError` for a setting that would end the run late, for lack of memory, or never."""
    settings, size = problem.settings, problem.size
    parameters, outputs = len(problem.names), len(problem.raw.y)
    if isinstance(settings.schedule, int):
        validate_count("schedule, as a number of steps,", settings.schedule, 1, MAX_STEP_COUNT)
    draws = int(settings.draws or size)
    if draws > size and draws * parameters > MAX_STORED_VALUES:
        raise ValueError(
            f"draws={draws:,} times the number of parameters, {parameters:,}, is above the limit of "
            f"{MAX_STORED_VALUES:,} values. Ask for fewer draws; 4,000 give a mean to 0.02 of its sd."
        )
    if problem.initial.device.type == "cpu":
        check_memory(f"{size:,} members with {outputs:,} outputs each", size * outputs)
        check_memory(f"draws={draws:,} of {parameters:,} parameters", draws * parameters)
