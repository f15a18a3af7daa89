"""Inference from a simulator alone: estimates of the ABC likelihood, and a sampler that runs on them."""

from faki.likelihood_free.chains import Chains
from faki.likelihood_free.estimates import abc_log_likelihood
from faki.likelihood_free.sampler import pseudo_marginal

__all__ = ["Chains", "abc_log_likelihood", "pseudo_marginal"]
