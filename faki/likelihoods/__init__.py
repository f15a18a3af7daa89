"""The distribution of the data about a model's outputs. The ready-made likelihoods are passed as `Gamma`.

Each of their arguments is a number, one number for each observation, or a prior, which makes it an unknown.
"""

from faki.likelihoods.families import (
    autocorrelated,
    censored,
    inequalities,
    lognormal,
    negative_binomial,
    poisson,
    student_t,
)

__all__ = ["autocorrelated", "censored", "inequalities", "lognormal", "negative_binomial", "poisson", "student_t"]
