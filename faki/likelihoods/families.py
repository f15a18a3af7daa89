"""The ready-made likelihoods: a public function and a `Family` of formulas for each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import betainc, pdtr, pdtrc, stdtr
from torch import Tensor, special

from faki.likelihoods.arguments import ANY, LEVEL, POSITIVE, SCALE, Domain, check_domain, is_prior, read_arguments
from faki.likelihoods.covariances import Grouping
from faki.likelihoods.general import Arguments, Family, GeneralLikelihood, compute_normal_log_density
from faki.likelihoods.likelihood import Advice, Data
from faki.likelihoods.series import AUTOCORRELATED
from faki.likelihoods.unknown_noise import label_groups
from faki.numerics.statistics import UNDERFLOW_Z, compute_normal_quantile

_MAX_SHAPE = 1e10  # more degrees of freedom or dispersion change nothing, and differences of lgamma would cancel
_COUNTS = Domain(0, math.inf, "counts: whole numbers, and not negative", lambda y: (y >= 0) & (y == y.round()))


@dataclass(frozen=True, eq=False)
class ReadyMade:
    """What the functions of `faki.likelihoods` return."""

    kind: str
    arguments: dict[str, object]

    def bind(self, data: Data) -> GeneralLikelihood:
        family = FAMILIES[self.kind]
        check_domain(data.y, family.domains.get("y", ANY), f"For {self.kind}, y", data)
        return GeneralLikelihood(family, data, *read_arguments(self.arguments, family.domains, data, self.kind))


def student_t(scale: object, df: object = 4) -> ReadyMade:
    """A `Gamma` for data with outliers: y = output + scale × Student's t.

    Args:
        scale: the width of the noise: a number, (m,) numbers, or a prior if it is unknown.
        df: the degrees of freedom, in the same forms. Fewer give heavier tails.

    >>> members = faki.Prior({"level": stats.lognorm(1)}).sample(50, seed=0)
    >>> noise = faki.likelihoods.student_t(scale=stats.lognorm(1))
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [1.1, 0.9, 4.0]).noise_names
    ['scale']
    """
    return ReadyMade("student_t", {"scale": scale, "df": df})


def lognormal(sd: object) -> ReadyMade:
    """A `Gamma` for noise that multiplies: log y = log output + sd × normal noise, so the output is the median of y.

    Args:
        sd: the standard deviation of log y: a number, (m,) numbers, or a prior if it is unknown.

    >>> members = faki.Prior({"level": stats.lognorm(1)}).sample(50, seed=0)
    >>> noise = faki.likelihoods.lognormal(0.1)
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [1.9, 2.0, 2.1]).mean.round()
    array([2.])
    """
    return ReadyMade("lognormal", {"sd": sd})


def poisson() -> ReadyMade:
    """A `Gamma` for data that are Poisson counts, whose means are the model's outputs.

    >>> members = faki.Prior({"level": stats.lognorm(1)}).sample(50, seed=0)
    >>> noise = faki.likelihoods.poisson()
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [1, 4, 2]).samples.shape
    (50, 1)
    """
    return ReadyMade("poisson", {})


def negative_binomial(dispersion: object) -> ReadyMade:
    """A `Gamma` for counts whose mean μ is the output, and whose variance is μ + μ² / dispersion.

    Args:
        dispersion: a number, (m,) numbers, or a prior if it is unknown. Large values approach Poisson counts.

    >>> members = faki.Prior({"level": stats.lognorm(1)}).sample(50, seed=0)
    >>> noise = faki.likelihoods.negative_binomial(5.0)
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [1, 4, 2]).samples.shape
    (50, 1)
    """
    return ReadyMade("negative_binomial", {"dispersion": dispersion})


def censored(sd: object, lower: object = None, upper: object = None) -> ReadyMade:
    """A `Gamma` for detection limits: Gaussian noise, but a y at or past a limit says only that the value was past it.

    Args:
        sd: the noise's standard deviation: a number, (m,) numbers, or a prior if it is unknown.
        lower, upper: the limits. Each is a number, or (m,) numbers with NaN where there is none.

    >>> members = faki.Prior({"level": stats.lognorm(1)}).sample(50, seed=0)
    >>> noise = faki.likelihoods.censored(0.5, lower=0.5)
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [0.5, 0.9, 0.5]).samples.shape
    (50, 1)
    """
    return ReadyMade("censored", {"sd": sd} | _fill_limits(lower=lower, upper=upper))


def inequalities(
    sd: object, greater_than: object = None, less_than: object = None, *, residual_to: str = "limit"
) -> ReadyMade:
    """A `Gamma` for limits and ranges: an output within its limits has no residual, and one beyond has the distance.

    An observation without a limit is an ordinary one. The y of one with a limit must not be NaN.

    Args:
        sd: the noise's standard deviation, which for a limit says how soft it is: a number, (m,) numbers, or a prior.
        greater_than, less_than: the limits. Each is a number, or (m,) numbers with NaN where there is none.
        residual_to: "limit", or "y" to measure the residual of an output beyond its limits from y, as PEST++ 6 does.

    >>> members = faki.Prior({"level": stats.norm()}).sample(50, seed=0)
    >>> noise = faki.likelihoods.inequalities(0.5, less_than=[np.nan, 1.0])
    >>> faki.EKI(lambda x: x * [1, 2], noise, seed=0).fit(members, [0.4, 1.0]).samples.shape
    (50, 1)
    """
    if residual_to not in ("limit", "y"):
        raise ValueError(f'residual_to must be "limit" or "y", not {residual_to!r}.')
    options = {"residual_to_y": 1.0} if residual_to == "y" else {}
    return ReadyMade(
        "inequalities", {"sd": sd} | _fill_limits(greater_than=greater_than, less_than=less_than) | options
    )


def autocorrelated(sd: object, correlation: object) -> ReadyMade:
    """A `Gamma` for autocorrelated Gaussian noise: y = output + stationary AR(1) noise.

    A missing observation leaves a gap. Each key or column of labelled data is a series of its own, and so is each
    line along the longest axis of a matrix.

    Args:
        sd: the noise's standard deviation: a number, (m,) numbers, or a prior if it is unknown.
        correlation: that of each observation's noise with the one before, in the same forms.

    >>> members = faki.Prior({"level": stats.lognorm(1)}).sample(50, seed=0)
    >>> noise = faki.likelihoods.autocorrelated(0.5, correlation=0.6)
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [1.1, 1.3, 0.9]).samples.shape
    (50, 1)
    """
    return ReadyMade("autocorrelated", {"sd": sd, "correlation": correlation})


# Continuous data


def _compute_student_density(outputs: Tensor, args: Arguments) -> Tensor:
    df = args.df.clamp(max=_MAX_SHAPE)
    constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - args.scale.log()
    return ((outputs - args.y).square_() / (df * args.scale.square())).log1p_().mul_(-(df + 1) / 2).add_(constant)


def _score_student(outputs: Tensor, args: Arguments) -> Tensor:
    errors = (args.y - outputs) / args.scale
    return special.ndtri(_apply_scipy(stdtr, args.df, -errors.abs())).copysign(errors)


_STUDENT_T = Family(
    "student_t",
    {"scale": SCALE, "df": POSITIVE},
    Advice("widen_scale", "lower_df"),
    _compute_student_density,
    variances=lambda centre, args: args.scale.square(),
    linearise=lambda centre, args: (args.y, (args.df * args.scale**2 + (centre - args.y) ** 2) / (args.df + 1)),
    scores=_score_student,
    mean_deviance=1.4,  # for four degrees of freedom
)


def _linearise_lognormal(centre: Tensor, args: Arguments) -> tuple[Tensor, Tensor]:
    centre = torch.where(centre > 0, centre, args.y)
    return centre * (1 + (args.y / centre).log()), (centre * args.sd).square()


_LOGNORMAL = Family(
    "lognormal",
    {"y": POSITIVE, "sd": POSITIVE},
    Advice("widen_sd", "log_student_t", "log_autocorrelated"),
    lambda errors, args: compute_normal_log_density(errors, args.sd).sub_(args.y.log()),
    summarise=lambda outputs, known: (outputs / known.y).log_(),
    variances=lambda centre, args: _linearise_lognormal(centre, args)[1],
    linearise=_linearise_lognormal,
    scores=lambda outputs, args: (args.y / outputs).log() / args.sd,
)


def _prepare_jitter(likelihood: GeneralLikelihood, known: Arguments) -> dict[str, Any]:
    names = likelihood.names
    return {"blocks": Grouping(known.groups, len(names)), "labels": label_groups(names, known.groups)}


def _add_jitter(centre: Tensor, args: Arguments) -> Tensor:
    return args.values.square().gather(1, args.groups.expand(len(args.values), -1)).add_(args.variances)


def _compute_jitter_density(squares: Tensor, args: Arguments) -> Tensor:
    variances = _add_jitter(squares, args)
    return (squares / variances).add_(variances.mul_(2 * math.pi).log_()).mul_(-0.5)


# `UnknownNoise` with `known`: each group's unknown variance adds to the (m,) known `variances`.
_JITTER = Family(
    "jitter",
    {},
    Advice("widen_noise_prior"),
    _compute_jitter_density,
    summarise=lambda outputs, known: (outputs - known.y).square_(),
    variances=_add_jitter,
    prepare=_prepare_jitter,
)


# Counts


def _multiply_log(y: Tensor, outputs: Tensor) -> Tensor:
    """Return y log(outputs), which is 0 where both are. Unlike `xlogy`, it is NaN for every negative output."""
    return (outputs + (y == 0).to(y.dtype) * torch.finfo(y.dtype).tiny).log_().mul_(y)


def _floor_means(centre: Tensor, args: Arguments) -> Tensor:
    """Return mean counts for a variance: the outputs, unless they are impossible or far below the data."""
    return torch.maximum(centre, (args.y + 0.1) / 10)


def _score_counts(below: Tensor, above: Tensor, log_mass: Tensor, args: Arguments) -> Tensor:
    """Return randomised normal scores, from the probabilities of a smaller count, a larger one and this one."""
    below, mass = below.where(args.y > 0, 0.0), log_mass.exp()
    return compute_normal_quantile(below + args.uniform * mass, above + (1 - args.uniform) * mass)


def _score_poisson(outputs: Tensor, args: Arguments) -> Tensor:
    means = outputs.clamp(min=0)
    below, above = _apply_scipy(pdtr, args.y - 1, means), _apply_scipy(pdtrc, args.y, means)
    return _score_counts(below, above, _POISSON.log_density(means, args), args)


_POISSON = Family(
    "poisson",
    {"y": _COUNTS},
    Advice("negative_binomial", "negative_binomial"),
    lambda outputs, args: _multiply_log(args.y, outputs).sub_(outputs).sub_((args.y + 1).lgamma()),
    variances=_floor_means,
    scores=_score_poisson,
)


def _list_distinct_counts(likelihood: GeneralLikelihood, known: Arguments) -> dict[str, Any]:
    """With an unknown dispersion, the costly lgamma is needed only for each distinct count."""
    if "dispersion" in likelihood.known:
        return {"counts": known.y, "count_indices": slice(None)}
    return dict(zip(("counts", "count_indices"), known.y.unique(return_inverse=True), strict=True))


def _compute_negative_binomial_density(outputs: Tensor, args: Arguments) -> Tensor:
    counts, size = args.counts, args.dispersion.clamp(max=_MAX_SHAPE)
    coefficients = (counts + size).lgamma() - size.lgamma() - counts * size.log() - (counts + 1).lgamma()
    terms = (outputs / size).log1p_().mul_(-args.y - size).add_(_multiply_log(args.y, outputs))
    return terms.add_(coefficients[..., args.count_indices])


def _score_negative_binomial(outputs: Tensor, args: Arguments) -> Tensor:
    means, size = outputs.clamp(min=0), args.dispersion.clamp(max=_MAX_SHAPE)
    below = _apply_scipy(betainc, size, args.y, size / (means + size))
    above = _apply_scipy(betainc, args.y + 1, size, means / (means + size))
    return _score_counts(below, above, _compute_negative_binomial_density(means, args), args)


_NEGATIVE_BINOMIAL = Family(
    "negative_binomial",
    {"y": _COUNTS, "dispersion": POSITIVE},
    Advice("lower_dispersion", "lower_dispersion"),
    _compute_negative_binomial_density,
    variances=lambda centre, args: _floor_means(centre, args) + _floor_means(centre, args) ** 2 / args.dispersion,
    scores=_score_negative_binomial,
    prepare=_list_distinct_counts,
)


# Gaussian noise, where some observations only bound their output


def _fill_limits(**limits: object) -> dict[str, object]:
    """Replace None by −inf for the first limit, and by inf for the second."""
    if any(map(is_prior, limits.values())):
        raise TypeError(f"{' and '.join(limits)} must be numbers, not priors.")
    pairs = zip(limits.items(), (-math.inf, math.inf), strict=True)
    return {name: default if limit is None else limit for (name, limit), default in pairs}


def _check_limits(likelihood: GeneralLikelihood, is_crossed: Tensor, low: Tensor, high: Tensor, rule: str) -> None:
    if (is_invalid := (is_crossed | (low == math.inf) | (high == -math.inf)) & ~likelihood.y.isnan()).any():
        raise ValueError(f"{rule}. Check them for {likelihood.data.name_observation(is_invalid.nonzero()[0])}.")


def _is_equal_up_to_rounding(first: Tensor, second: Tensor) -> Tensor:
    """Whether one is the other in float32, or they differ only as a conversion of units makes them."""
    is_close = torch.isclose(first, second, rtol=1e-14, atol=0)
    return is_close | (first == second.float().double()) | (second == first.float().double())


def _prepare_censored(likelihood: GeneralLikelihood, known: Arguments) -> dict[str, Any]:
    """`sides` are −1 at the lower limit, 1 at the upper one and otherwise 0. `edges` are that limit, or else y."""
    y, lower, upper = known.y, known.lower, known.upper
    _check_limits(likelihood, lower >= upper, lower, upper, "`lower` of censored must be below `upper`")
    is_low, is_high = (y < lower) | _is_equal_up_to_rounding(y, lower), (y > upper) | _is_equal_up_to_rounding(y, upper)
    edges, columns = y.where(~is_low, lower).where(~is_high, upper), (is_low | is_high).nonzero().flatten()
    limits = (edges.where(~is_low, -math.inf), edges.where(~is_high, math.inf)) if len(columns) else None
    return {"sides": is_high.to(y) - is_low.to(y), "edges": edges, "columns": columns, "limits": limits}


def _compute_censored_density(errors: Tensor, args: Arguments) -> Tensor:
    log_tails = special.log_ndtr((errors / args.sd)[:, args.columns] * args.sides[args.columns])
    return compute_normal_log_density(errors, args.sd).index_copy_(1, args.columns, log_tails)


def _linearise_censored(centre: Tensor, args: Arguments) -> tuple[Tensor, Tensor]:
    """A censored value is replaced by its mean given that it is beyond the limit."""
    margin = args.sides * (centre - args.edges) / args.sd
    hazard = math.sqrt(2 / math.pi) / special.erfcx(-margin / math.sqrt(2))
    return torch.where(args.sides != 0, centre + args.sides * args.sd * hazard, args.y), args.sd.square()


def _score_censored(outputs: Tensor, args: Arguments) -> Tensor:
    errors = (args.edges - outputs) / args.sd
    tail_scores = special.ndtri(args.uniform * special.log_ndtr(-args.sides * errors).exp())
    return torch.where(args.sides != 0, -args.sides * tail_scores, errors)


_CENSORED = Family(  # the Tobit model (Tobin, 1958)
    "censored",
    {"sd": SCALE, "lower": LEVEL, "upper": LEVEL},
    Advice("widen_sd", "write_likelihood", "write_likelihood"),
    _compute_censored_density,
    summarise=lambda outputs, known: outputs - known.edges,
    linearise=_linearise_censored,
    best_outputs=lambda outputs, args: torch.atleast_2d(args.edges + UNDERFLOW_Z * args.sd * args.sides),
    scores=_score_censored,
    prepare=_prepare_censored,
)


def _prepare_inequalities(likelihood: GeneralLikelihood, known: Arguments) -> dict[str, Any]:
    """`ends` are the limits, or else y."""
    low = known.greater_than.nan_to_num(-math.inf, math.inf, -math.inf)
    high = known.less_than.nan_to_num(math.inf, math.inf, -math.inf)
    _check_limits(likelihood, low > high, low, high, "`greater_than` of inequalities cannot be above `less_than`")
    is_limited = (low.isfinite() | high.isfinite()).expand_as(known.y)
    ends = low.where(is_limited, known.y), high.where(is_limited, known.y)
    return {"is_limited": is_limited, "ends": ends, "limits": ends if is_limited.any() else None}


def _find_references(outputs: Tensor, args: Arguments) -> Tensor:
    """Return the values from which residuals are measured."""
    clamped = outputs.clamp(*args.ends)
    return clamped.where(clamped == outputs, args.y) if hasattr(args, "residual_to_y") else clamped


def _compute_inequality_density(errors: Tensor, args: Arguments) -> Tensor:
    """A limit is no measurement, so it has no normalising constant."""
    return torch.where(args.is_limited, (errors / args.sd).square() / -2, compute_normal_log_density(errors, args.sd))


def _score_inequalities(outputs: Tensor, args: Arguments) -> Tensor:
    """A limit gets a standard normal draw, unless it is violated by more."""
    errors, draws = (_find_references(outputs, args) - outputs) / args.sd, special.ndtri(args.uniform)
    return torch.where(args.is_limited & (errors.abs() < draws.abs()), draws, errors)


_INEQUALITIES = Family(
    "inequalities",
    {"sd": SCALE, "greater_than": LEVEL, "less_than": LEVEL},
    Advice("raise_sd", "write_likelihood", "write_likelihood"),
    _compute_inequality_density,
    summarise=lambda outputs, known: outputs - _find_references(outputs, known),
    linearise=lambda centre, args: (_find_references(centre, args), args.sd.square()),
    best_outputs=lambda outputs, args: args.y.clamp(*args.ends)[None],
    scores=_score_inequalities,
    prepare=_prepare_inequalities,
)

FAMILIES = {
    family.kind: family
    for family in (
        _STUDENT_T,
        _LOGNORMAL,
        _JITTER,
        _POISSON,
        _NEGATIVE_BINOMIAL,
        _CENSORED,
        _INEQUALITIES,
        AUTOCORRELATED,
    )
}


def _apply_scipy(function: np.ufunc, *arguments: Tensor) -> Tensor:
    return torch.as_tensor(function(*(argument.cpu().numpy() for argument in arguments)), device=arguments[0].device)
