"""Fitting the candidate emulators to the stored runs, and exploring the best one's posterior."""

from dataclasses import replace

from faki.emulators.emulated_model import fit_model, list_candidates
from faki.emulators.exploration import Exploration, explore
from faki.emulators.inputs import InputSpace
from faki.emulators.physical import PhysicalEmulator
from faki.emulators.posterior import EmulatedPosterior
from faki.emulators.product_process import ProductProcess
from faki.emulators.training import TrainingRuns, build_training_runs
from faki.likelihoods.likelihood import BoundLikelihood
from faki.phases.emulation.state import EmulationState, Inputs
from faki.sampling.resampling import draw_rows


def select_training_runs(inputs: Inputs, state: EmulationState) -> TrainingRuns:
    target, ensemble, context, likelihood = inputs.target, inputs.ensemble, inputs.context, inputs.likelihood
    particles = ensemble.members if state.exploration.particles is None else state.exploration.particles
    space = InputSpace.build(target.coordinates, target.prior_members, likelihood.sampled_count, particles)
    unknowns, mean_unknowns = state.exploration.unknowns, None
    if likelihood.sampled_count:
        mean_unknowns = (
            particles.new_zeros((1, likelihood.sampled_count)) if unknowns is None else unknowns.mean(0, True)
        )
    scatter = ensemble.scatter and ensemble.scatter.select(ensemble.observed)
    return build_training_runs(
        context.store,
        space,
        inputs.columns,
        likelihood,
        mean_unknowns,
        context.generator,
        scatter,
        inputs.config.training,
    )


def train_emulators(
    inputs: Inputs, state: EmulationState, runs: TrainingRuns, likelihood: BoundLikelihood
) -> tuple[EmulationState, EmulatedPosterior]:
    """The posterior of the candidate with the least held-out error."""
    config, errors = inputs.config.candidates, [result.robust_error for result in state.validation.results[-2:]]
    # A warm start may be in a local optimum that explains the runs which refute it as noise.
    is_stuck = len(errors) == 2 and errors[1] > max(
        inputs.config.stopping.error_reduction * errors[0], inputs.config.tolerance
    )
    config = replace(config, process=replace(config.process, should_restart=is_stuck))
    generator, models = inputs.context.generator, {}
    if _should_try_network(inputs, state, runs):
        models["network"] = fit_model(config.network, state.warm_starts.get("network"), runs, generator, config)
    if not models or models["network"].held_out.error > inputs.config.tolerance:
        candidates, best_name = list_candidates(config, inputs.config.emulator, runs), state.emulator_name or ""
        is_specialised = isinstance(candidates.get(best_name), PhysicalEmulator | ProductProcess)
        if is_specialised and inputs.context.round % config.competition_interval:
            candidates = {best_name: candidates[best_name]}
        for name, emulator in candidates.items():
            models[name] = fit_model(emulator, state.warm_starts.get(name), runs, generator, config)
    best_name = min(models, key=lambda name: models[name].held_out.error)
    warm_starts = state.warm_starts | {name: model.fitted.memory for name, model in models.items()}
    state = replace(state, warm_starts=warm_starts, emulator_name=best_name)
    has_validated_fit = any(result.has_passed(inputs.config) for result in state.validation.results)
    return state, EmulatedPosterior(
        models[best_name], likelihood, runs.region, inputs.config.sampler, has_validated_fit
    )


def _should_try_network(inputs: Inputs, state: EmulationState, runs: TrainingRuns) -> bool:
    """Whether the network is in use, or gets its one trial because a process has failed a validation.

    The process learns from a few hundred runs however many there are. In ten dimensions those may be too few, and its
    held-out error on the best of them does not show it.
    """
    config, results = inputs.config, state.validation.results
    if config.emulator != "auto" or not runs.space.is_searchable or runs.scatter is not None:
        return False
    has_failed = bool(results) and config.validation.margin * results[-1].error > config.tolerance
    is_trial = (
        has_failed and len(runs.rows) >= config.candidates.min_network_runs and "network" not in state.warm_starts
    )
    return is_trial or state.emulator_name == "network"


def explore_posterior(
    inputs: Inputs, state: EmulationState, posterior: EmulatedPosterior, tempers_poor_fit: bool
) -> Exploration | None:
    """Explore from the best runs and the last exploration's particles. None if the posterior is zero everywhere."""
    space, runs, generator = posterior.space, posterior.model.runs, inputs.context.generator
    particles, unknowns, seeds = state.exploration.particles, state.exploration.unknowns, []
    if particles is None or space.is_searchable:
        rows = runs.rows[: max(inputs.config.min_seed_count, 3 * space.size)]
        best_runs = runs.store.points[draw_rows(rows, len(rows), generator)]
        seeds.append(space.to_points(best_runs, space.get_unknowns(space.normal.sample(len(best_runs), generator))))
    if particles is not None and not (seeds and space.unknown_count and unknowns is None):
        seeds.append(space.to_points(particles, unknowns))
    return explore(posterior, seeds, inputs.target.member_count, tempers_poor_fit, generator)
