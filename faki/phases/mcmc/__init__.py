"""The MCMC stage: Metropolis sweeps on the true model."""
