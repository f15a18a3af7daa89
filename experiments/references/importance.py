"""Posterior draws for a simulator whose likelihood happens to be known, by importance sampling."""

import numpy as np
import torch

from experiments.problems.simulator import SimulatorProblem
from faki.sampling.distributions import StandardNormal, Stratified
from faki.sampling.resampling import draw_rows
from faki.sampling.smc import SMCConfig, anneal, move_particles, sample_importance
from faki.sampling.transport import fit_proposal

_MEMBERS = 6000
_PROPOSED = 10  # points for each draw
_CYCLES = 8  # of fitting a proposal and moving


def sample_by_importance(problem: SimulatorProblem, y: np.ndarray, count: int) -> np.ndarray:
    """Two tempered populations give the proposal. Metropolis moves then part the copies that resampling makes."""
    if (log_likelihood := problem.log_likelihood) is None:
        raise ValueError("This problem has no exact likelihood.")
    generator, prior = torch.Generator().manual_seed(0), StandardNormal(torch.zeros(problem.dim, dtype=torch.float64))

    def target(points: torch.Tensor) -> torch.Tensor:
        with np.errstate(all="ignore"):
            values = torch.from_numpy(log_likelihood(problem.transform(points.numpy()), y))
        return prior.log_density(points) + values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    fits = [
        fit_proposal(particles.points) for _ in range(2) if (particles := anneal(target, prior, _MEMBERS, generator))
    ]
    proposal = Stratified([*fits, *(fit.widen(1.6) for fit in fits)])
    particles = sample_importance(target, proposal, _PROPOSED * count, generator).resample(count, generator)
    for _ in range(_CYCLES):
        particles, _ = move_particles(
            target, particles, fit_proposal(particles.points), generator, SMCConfig(max_correlation=0.15)
        )
    return problem.transform(draw_rows(particles.points, count, generator).numpy())
