from . import flows, likelihoods, models
from .approximation import GaussianApproximation
from .distance import wasserstein
from .errors import InversionWarning, ModelError
from .inversion import EKI, FAKI, GEKI
from .likelihood_free import abc_log_likelihood, pseudo_marginal
from .likelihoods.custom import Likelihood
from .likelihoods.gamma_forms import BlockDiagonal, LowRankPlusDiagonal, UnknownNoise
from .likelihoods.internal_variability import InternalVariability
from .models import command, map_batches, per_member
from .priors import Field, Prior, PriorSamples
from .result import Result
from .run import Run, load
from .state.settings import DistanceLocalisation

__version__: str

__all__ = [
    "EKI",
    "FAKI",
    "GEKI",
    "BlockDiagonal",
    "DistanceLocalisation",
    "Field",
    "GaussianApproximation",
    "InternalVariability",
    "InversionWarning",
    "Likelihood",
    "LowRankPlusDiagonal",
    "ModelError",
    "Prior",
    "PriorSamples",
    "Result",
    "Run",
    "UnknownNoise",
    "abc_log_likelihood",
    "command",
    "flows",
    "likelihoods",
    "load",
    "map_batches",
    "models",
    "per_member",
    "pseudo_marginal",
    "wasserstein",
]
