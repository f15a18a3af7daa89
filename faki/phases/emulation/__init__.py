"""The emulation phase: sampling the posterior of a surrogate that is trained and validated on model runs."""
