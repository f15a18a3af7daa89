"""Scalar distributions, and arrays of independent ones, from SciPy and torch behind one interface.

Many quantile functions work with 1 − p, which rounds to 1 beyond eight sds, and some raise an error there. The log
density stays accurate, so each tail is integrated from it once, and the library is used in it only if the two agree.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as td

from faki.networks.descent import enable_autograd
from faki.numerics.arrays import Format, allocate_like, to_tensor
from faki.numerics.statistics import ROUNDING_Z, UNDERFLOW_Z, compute_normal_quantile, map_to_interval
from faki.priors.coordinates import evaluate_within_support
from faki.priors.parts import Part, Recipe, copy_to_host

Function = Callable[[np.ndarray], np.ndarray]

_MAX_DISCRETE_Z = 7.0  # SciPy finds discrete quantiles from 1 − tail, which cannot separate steps beyond this
_FAMILY_TYPES = (stats.rv_continuous, stats.rv_discrete)
_VARIABLE_CLASSES = ("Normal", "Uniform", "Logistic", "Binomial")

# The names of a distribution's arguments, and the frozen SciPy distribution that equals it as a function of them.
# torch's own lack a quantile function, or lose the far tails.
_EQUIVALENTS: dict[type, tuple[str, Callable[..., Any]]] = {
    type(stats.Normal()): ("mu sigma", stats.norm),
    stats.Normal: ("mu sigma", stats.norm),
    stats.Uniform: ("a b", lambda low, high: stats.uniform(low, high - low)),
    td.Normal: ("loc scale", stats.norm),
    td.LogNormal: ("loc scale", lambda loc, scale: stats.lognorm(scale, scale=np.vectorize(math.exp)(loc)[()])),
    td.HalfNormal: ("scale", lambda scale: stats.halfnorm(scale=scale)),
    td.Uniform: ("low high", lambda low, high: stats.uniform(low, high - low)),
    td.Exponential: ("rate", lambda rate: stats.expon(scale=1 / rate)),
    td.Gamma: ("concentration rate", lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    td.Chi2: ("df", stats.chi2),
    td.InverseGamma: ("concentration rate", lambda shape, rate: stats.invgamma(shape, scale=rate)),
    td.Beta: ("concentration1 concentration0", stats.beta),
    td.StudentT: ("df loc scale", stats.t),
    td.FisherSnedecor: ("df1 df2", stats.f),
    td.Bernoulli: ("probs", stats.bernoulli),
    td.Binomial: ("total_count probs", stats.binom),
    td.Poisson: ("rate", stats.poisson),
    td.Geometric: ("probs", lambda probs: stats.geom(probs, loc=-1)),  # torch counts the failures, SciPy the trials
    td.NegativeBinomial: ("total_count logits", lambda count, logits: stats.nbinom(count, special.expit(-logits))),
}


@dataclass(frozen=True, kw_only=True)
class TailConfig:
    start_score: float = 5.0  # the normal score at which a tail begins: up to here, 1 − p keeps nine digits
    log_density_drop: float = 720.0  # from the start to the end of a table, which is past `UNDERFLOW_Z`
    node_count: int = 4000
    step_count: int = 1 << 17  # of a discrete tail
    score_tolerance: float = 1e-3  # within which the library counts as accurate
    max_start_error: float = 0.2  # of the library's score at the start. The table removes it over the next scores.


class Tail(NamedTuple):
    """Values going outwards on one `side`, −1 or 1, and the magnitude of the normal score of the mass beyond each."""

    side: int
    values: np.ndarray
    scores: np.ndarray
    is_discrete: bool

    def compute_quantiles(self, normal: np.ndarray) -> np.ndarray:
        magnitudes = np.minimum(abs(normal), UNDERFLOW_Z)
        if self.is_discrete:
            return self.values[np.searchsorted(self.scores[:-1], magnitudes)]
        return np.asarray(np.interp(magnitudes, self.scores, self.values))

    def compute_scores(self, values: np.ndarray) -> np.ndarray:
        """They are infinite beyond the table, and in the middle of its step for a discrete value."""
        positions = self.side * values - self.is_discrete / 2
        return self.side * np.interp(positions, self.side * self.values, self.scores, right=np.inf)


class Marginal(Part):
    """A frozen SciPy distribution, or an adaptor with its methods. `from_normal` gives the quantiles at Φ(normal).

    It is evaluated on the host unless it is normal or uniform. Each tail is tabulated when it is first reached.
    """

    def __init__(self, frozen: Any) -> None:
        self._frozen, family = frozen, getattr(frozen, "dist", None)
        self.discrete = getattr(frozen, "discrete", isinstance(family, stats.rv_discrete))
        name = str(getattr(family, "name", None))
        self.name = name if family is not None and type(getattr(stats, name, None)) is type(family) else None
        low, high = np.broadcast_arrays(*(np.asarray(end, dtype=float) for end in frozen.support()))
        if not low.size or not np.all(low <= high if self.discrete else low < high):
            raise ValueError("its arguments are not valid for this distribution")
        self.shape = self.normal_shape = low.shape
        self.support = (low, high) if low.ndim else (float(low), float(high))
        self.is_fractional = self.discrete and bool(np.any(frozen.ppf(0.5) % 1))
        self._moments = (copy_to_host(frozen.mean()), copy_to_host(frozen.std())) if self.name == "norm" else None
        self._tails: dict[tuple[object, int], Tail | None] = {}

    def to_recipe(self) -> Recipe | None:
        if self.name is None:
            return self._frozen.to_recipe() if isinstance(self._frozen, _FrozenVariable) else None
        keywords = {key: np.asarray(value, float).tolist() for key, value in self._frozen.kwds.items()}
        arguments = [np.asarray(value, float).tolist() for value in self._frozen.args]
        return {"name": self.name, "args": arguments, "keywords": keywords}

    def from_normal(self, normal: Tensor) -> Tensor:
        if self._moments is not None:
            mean, sd = (moment.to(normal.device) for moment in self._moments)
            return allocate_like(normal).copy_(normal).mul_(sd).add_(mean)
        if self.name == "uniform":
            return map_to_interval(normal, *(copy_to_host(end).to(normal.device) for end in self.support))
        scores = normal.detach().cpu().numpy()
        tails, central = list(self._find_tails(scores)), scores.copy()
        for indices, _ in tails:
            central[indices] = 0  # the library may raise an error for these
        values = self._compute_quantiles(central)
        for indices, tail in tails:
            values[indices] = tail.compute_quantiles(scores[indices])
        return torch.from_numpy(values).to(normal.device)

    def to_normal(self, values: Tensor) -> Tensor:
        points = values.detach().cpu().numpy()
        scores = self._compute_scores(points)
        for indices, tail in [] if self.name in ("norm", "uniform") else list(self._find_tails(scores)):
            is_in_tail = tail.side * (points[indices] - tail.values[0]) > 0
            scores[indices] = np.where(is_in_tail, tail.compute_scores(points[indices]), scores[indices])
        return torch.from_numpy(scores).to(values.device)

    @np.errstate(all="ignore")
    def log_density(self, values: Tensor) -> Tensor:
        """Of a continuous distribution; −∞ outside its support."""
        return copy_to_host(self._frozen.logpdf(values.detach().cpu().numpy())).to(values.device)

    @np.errstate(all="ignore")
    def _compute_quantiles(self, normal: np.ndarray) -> np.ndarray:
        """The library's quantiles, at less extreme scores where it gives no finite value."""
        values = self._invert_cdf(normal, _MAX_DISCRETE_Z if self.discrete else UNDERFLOW_Z)
        is_finite = np.isfinite(values)
        return values if is_finite.all() else np.where(is_finite, values, self._invert_cdf(normal, ROUNDING_Z))

    def _invert_cdf(self, normal: np.ndarray, max_score: float) -> np.ndarray:
        tail, is_upper = special.ndtr(-np.minimum(abs(normal), max_score)), normal > 0
        if self.shape:
            return np.where(is_upper, self._frozen.isf(tail), self._frozen.ppf(tail)).astype(float)
        return np.piecewise(tail, [is_upper], [self._frozen.isf, self._frozen.ppf])

    @np.errstate(all="ignore")
    def _compute_scores(self, points: np.ndarray) -> np.ndarray:
        below, above = copy_to_host(self._frozen.cdf(points)), copy_to_host(self._frozen.sf(points)).clamp(min=0)
        if not self.discrete:
            return compute_normal_quantile(below, above).numpy()
        mass = copy_to_host(self._frozen.pmf(points))
        return compute_normal_quantile(below - mass / 2, above + mass / 2).where(mass > 0, math.nan).numpy()

    def _find_tails(self, normal: np.ndarray, config: TailConfig = TailConfig()) -> Iterator[tuple[Any, Tail]]:
        """Yield the indices of the scores that lie in each tail where the library is inaccurate, with its table."""
        batch_axes = tuple(range(normal.ndim - len(self.shape)))
        for side in (-1, 1):
            is_far = side * normal > config.start_score
            for index in map(tuple, np.argwhere(is_far.any(batch_axes)).tolist()):
                arguments = self._get_arguments(index)
                if (key := (arguments or index, side)) not in self._tails:  # identical elements share their tails
                    source = (Marginal(self._refreeze(arguments)), ()) if arguments else (self, index)
                    self._tails[key] = Marginal._tabulate_tail(*source, side, config)
                if tail := self._tails[key]:
                    yield (*np.nonzero(is_far[..., *index]), *index) if batch_axes else index, tail

    def _get_arguments(self, index: tuple[int, ...]) -> tuple[Any, ...]:
        """The positional and keyword arguments of one element. An adaptor has none."""
        given = (*self._frozen.args, *self._frozen.kwds.values()) if hasattr(self._frozen, "dist") else ()
        return tuple(np.broadcast_to(value, self.shape)[index].item() for value in given)

    def _refreeze(self, arguments: tuple[Any, ...]) -> Any:
        count = len(self._frozen.args)
        return self._frozen.dist(*arguments[:count], **dict(zip(self._frozen.kwds, arguments[count:], strict=True)))

    def _tabulate_tail(self, index: tuple[int, ...], side: int, config: TailConfig) -> Tail | None:
        """The tail of one element, or None if the library's is accurate or the density gives no better one."""
        element: Any = (slice(None), *index)

        def evaluate_element(function: Function, points: np.ndarray) -> np.ndarray:
            return function(np.multiply.outer(points, np.ones(self.shape)))[element]

        quantile = partial(evaluate_element, self._compute_quantiles)
        log_density = partial(evaluate_element, self._frozen.logpmf if self.discrete else self._frozen.logpdf)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            inner, start = quantile(side * (config.start_score - np.array([1.0, 0.0])))
            end = np.asarray(self.support[side > 0])[index]
            if not np.isfinite(start) or start == end:
                return None
            if self.discrete:
                return _sum_masses(log_density, side, start, end, config)
            values, log_masses = _integrate_density(log_density, inner, start, end, config)
            scores = _compute_tail_scores(log_masses)
            error, is_usable = config.start_score - scores[0], np.isfinite(scores)
            if is_usable.sum() < 2 or not abs(error) < config.max_start_error:
                return None
            tail = Tail(side, values[is_usable], (scores + error * np.exp(2 * (scores[0] - scores)))[is_usable], False)
            return (
                None if _is_accurate(quantile, partial(evaluate_element, self._compute_scores), tail, config) else tail
            )


def _compute_tail_scores(log_masses: np.ndarray) -> np.ndarray:
    """The magnitude of the normal score at the start of each of the pieces into which a tail is cut."""
    return np.maximum.accumulate(-special.ndtri_exp(np.logaddexp.accumulate(log_masses[::-1])[::-1]))


def _sum_masses(log_mass: Function, side: int, start: float, end: float, config: TailConfig) -> Tail | None:
    """The discrete tail from `start`, or None if it is longer than `config.step_count`."""
    values = start + side * np.arange(min(config.step_count, abs(end - start) + 1))
    log_masses = log_mass(values)
    is_kept = log_masses >= log_masses[0] - config.log_density_drop
    scores = _compute_tail_scores(np.r_[log_masses[is_kept][1:], -np.inf]).clip(max=2 * UNDERFLOW_Z)
    return Tail(side, values[is_kept], scores, True) if values[-1] == end or not is_kept[-1] else None


def _is_accurate(quantile: Function, score: Function, tail: Tail, config: TailConfig) -> bool:
    """Whether the library's quantiles are monotonic, and agree with the table and with its own scores."""
    probes = tail.side * np.arange(config.start_score + 1, UNDERFLOW_Z)
    try:
        values = quantile(probes)
        errors = np.stack([tail.compute_scores(values), score(values)]) - probes
    except (ArithmeticError, RuntimeError, ValueError):
        return False
    is_close = abs(errors[:, abs(probes) < tail.scores[-1] - 1]) < config.score_tolerance
    return bool(is_close.all() and (tail.side * np.diff(values) >= 0).all())


def _integrate_density(
    log_density: Function, inner: float, start: float, end: float, config: TailConfig
) -> tuple[np.ndarray, np.ndarray]:
    """Return values from `start` towards `end`, and the log of the mass between each and the next.

    The values are exponential in the variable of integration u, so that a power law is integrated exactly.
    """

    def evaluate_integrand(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if np.isfinite(end):
            gap = end - start
            values, slope = np.where(u < 1, start - gap * np.expm1(-u), end - gap * np.exp(-u)), np.log(abs(gap)) - u
        else:
            values, slope = start + (start - inner) * np.expm1(u), np.log(abs(start - inner)) + u
        is_inside = np.isfinite(values) & (values != end)
        logs = log_density(np.where(is_inside, values, start)) + slope
        return values, np.where(is_inside & np.isfinite(logs), logs, -np.inf)

    limits = np.geomspace(1e-14, config.log_density_drop, 1000)
    logs = evaluate_integrand(limits)[1]
    last = int(np.flatnonzero(logs > logs[0] - config.log_density_drop).max(initial=0))
    u = np.linspace(0, limits[min(last + 1, len(limits) - 1)], config.node_count)
    values, logs = evaluate_integrand(u)
    peaks, drops = np.maximum(logs[:-1], logs[1:]), np.maximum(abs(np.diff(logs)), 1e-12)
    return values[:-1], np.nan_to_num(peaks + np.log(u[1] * -np.expm1(-drops) / drops), nan=-np.inf, neginf=-np.inf)


class _FrozenVariable:
    """One of SciPy's random variables (`stats.Normal()`, `truncate`, `Mixture`, …) as a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
        self.support, self.cdf, self.sf, self.ppf = variable.support, variable.cdf, variable.ccdf, variable.icdf
        self.logpdf, self.pmf, self.logpmf = variable.logpdf, variable.pmf, variable.logpmf

    def isf(self, tail: np.ndarray) -> np.ndarray:
        try:
            return self._variable.iccdf(tail)
        except TypeError:  # SciPy does not fall back on inversion by itself
            return self._variable.iccdf(tail, method="inversion")

    def to_recipe(self) -> Recipe | None:
        """SciPy keeps a variable's construction private, so the recipe is used only if it gives the same quantiles."""
        try:
            recipe = _describe_variable(self._variable)
            rebuilt = _build_variable(recipe)
            is_same = all(np.allclose(rebuilt.icdf(p), self.ppf(p), rtol=1e-9, atol=0) for p in (0.01, 0.37, 0.99))
        except (AttributeError, KeyError, TypeError, ValueError, NotImplementedError):
            return None
        return {"name": "variable", "variable": recipe} if is_same else None


def _describe_variable(variable: Any) -> Recipe:
    if isinstance(variable, stats.Mixture):
        components = list(map(_describe_variable, variable.components))
        return {"make": "Mixture", "of": components, "weights": variable.weights.tolist()}
    kind, function = type(variable).__name__, repr(variable).partition("(")[0]
    given = {name: np.asarray(value, float).tolist() for name, value in variable._original_parameters.items()}
    inner = [_describe_variable(variable._dist)] if hasattr(variable, "_dist") else []
    if kind == "ShiftedScaledDistribution":
        return {"make": "affine", "of": inner, "loc": given.get("loc", 0.0), "scale": given.get("scale", 1.0)}
    if kind == "TruncatedDistribution":
        return {"make": "truncate", "of": inner, "ends": [given["lb"], given["ub"]]}
    if function in ("exp", "log", "abs"):
        return {"make": function, "of": inner}
    if kind in (*_VARIABLE_CLASSES, "StandardNormal"):
        return {"make": kind.removeprefix("Standard"), "keywords": given}
    # The class is renamed (`lognorm` to `Lognormal`), and only its docstring names the family.
    family: Any = re.search(r"`scipy\.stats\.(\w+)`", type(variable).__doc__ or "")
    return {"make": "make_distribution", "family": family[1], "keywords": given}


def _build_variable(recipe: Recipe) -> Any:
    make, inner = recipe["make"], [_build_variable(part) for part in recipe.get("of", ())]
    keywords = {name: np.asarray(value) for name, value in recipe.get("keywords", {}).items()}
    if make == "Mixture":
        return stats.Mixture(inner, weights=recipe["weights"])
    if make == "affine":
        return inner[0] * np.asarray(recipe["scale"]) + np.asarray(recipe["loc"])
    if make in ("truncate", "exp", "log", "abs"):
        return getattr(stats, make)(inner[0], *map(np.asarray, recipe.get("ends", ())))
    if make in _VARIABLE_CLASSES:
        return getattr(stats, make)(**keywords)
    return stats.make_distribution(getattr(stats, recipe["family"]))(**keywords)


class _FrozenTorch:
    """A torch distribution with an `icdf` as a frozen SciPy one. It is called on the device of its arguments."""

    def __init__(self, distribution: Any) -> None:
        self._distribution, self._format = distribution, get_distribution_format(distribution)
        shape = () if distribution.batch_shape.numel() == 1 else distribution.batch_shape
        lowest, self._median, highest = (self._call(distribution.icdf, np.full(shape, p)) for p in (0.0, 0.5, 1.0))
        low, high = get_torch_support(distribution)
        if type(distribution).log_prob is td.TransformedDistribution.log_prob:
            # torch gives the range of the last transform, which for a log-uniform is every positive number.
            low, high = np.fmax(low, np.minimum(lowest, highest)), np.fmin(high, np.maximum(lowest, highest))
        self._low, self._high = (np.broadcast_to(end.squeeze() if not shape else end, shape) for end in (low, high))

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        return self._low, self._high

    def ppf(self, probabilities: np.ndarray) -> np.ndarray:
        return self._call(self._distribution.icdf, probabilities.clip(*special.ndtr([-ROUNDING_Z, ROUNDING_Z])))

    def isf(self, tail: np.ndarray) -> np.ndarray:
        return self.ppf(1 - tail)

    def cdf(self, points: np.ndarray) -> np.ndarray:
        probabilities = self._call_within_support(self._distribution.cdf, points)
        return np.where(probabilities < 0, np.heaviside(points - self._median, 0), probabilities)

    def sf(self, points: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(points)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return self._call_within_support(self._distribution.log_prob, points)

    def _call_within_support(self, function: Callable[[Tensor], Tensor], points: np.ndarray) -> np.ndarray:
        """Return −∞ for the points outside the support."""
        is_inside = (points > self._low) & (points < self._high)
        values = self._call(partial(evaluate_within_support, function), np.where(is_inside, points, self._median))
        return np.where(is_inside, values, -np.inf)

    @enable_autograd()
    def _call(self, function: Callable[[Tensor], Tensor], points: np.ndarray) -> np.ndarray:
        values = function(self._format.export(copy_to_host(points)))
        return to_tensor(values, "The prior").cpu().numpy().reshape(points.shape)


def get_distribution_format(distribution: td.Distribution) -> Format:
    """The tensors that a distribution accepts: those on the device of its arguments."""
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    devices = (value.device for value in vars(distribution).values() if isinstance(value, Tensor))
    return Format.create_widest(next(devices, torch.device("cpu")))


def get_torch_support(distribution: td.Distribution) -> tuple[np.ndarray, np.ndarray]:
    support: Any = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low, high = (0.0, 1.0) if support is td.constraints.simplex else (-math.inf, math.inf)
    low, high = getattr(support, "lower_bound", low), getattr(support, "upper_bound", high)
    return copy_to_host(low).numpy(), copy_to_host(high).numpy()


def build_marginal(distribution: Any) -> Marginal | None:
    """Return None for anything that is not a distribution of independent numbers with a quantile function."""
    if type(distribution) in _EQUIVALENTS:
        names, build = _EQUIVALENTS[type(distribution)]
        arguments = [copy_to_host(getattr(distribution, name)) for name in names.split()]
        is_torch = isinstance(distribution, td.Distribution)  # where a batch of one stands for a number
        return Marginal(build(*(each.item() if is_torch and each.numel() == 1 else each.numpy() for each in arguments)))
    if isinstance(distribution, td.Distribution):
        try:
            return None if distribution.event_shape else Marginal(_FrozenTorch(distribution))
        except NotImplementedError:
            return None
    frozen = distribution() if isinstance(distribution, stats.rv_histogram) else distribution
    if isinstance(getattr(frozen, "dist", None), _FAMILY_TYPES):
        return Marginal(frozen)
    is_variable = not isinstance(distribution, type) and all(hasattr(distribution, name) for name in ("icdf", "iccdf"))
    return Marginal(_FrozenVariable(distribution)) if is_variable else None


def convert_to_marginal(distribution: object, what: str) -> Marginal:
    """Return the continuous distribution of one number, or raise an error that starts with `what`."""
    try:
        marginal = build_marginal(distribution)
    except ValueError as error:
        raise ValueError(f"{what} cannot be used: {error}.") from None
    if marginal is None or marginal.discrete:
        raise TypeError(
            f"{what} cannot be used: it must be a frozen continuous SciPy distribution, such as "
            f"scipy.stats.lognorm(1), or a torch one with an icdf, not {type(distribution).__name__}."
        )
    if marginal.shape:
        raise ValueError(f"{what} cannot be used: it must be one-dimensional, and has the shape {marginal.shape}.")
    return marginal


def build_marginal_from_recipe(recipe: Recipe) -> Marginal:
    if recipe["name"] == "variable":
        return Marginal(_FrozenVariable(_build_variable(recipe["variable"])))
    family = getattr(stats, recipe["name"], None)
    if not isinstance(family, _FAMILY_TYPES):
        raise ValueError(f"SciPy has no distribution named {recipe['name']!r}.")
    return Marginal(family(*recipe["args"], **recipe["keywords"]))
