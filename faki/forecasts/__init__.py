"""Outputs without data: their values at the posterior draws, their sensitivities, and the worth of data to them."""
