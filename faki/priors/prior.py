"""A prior as a function of standard normal draws, and its description as arrays and JSON."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from faki.errors import InversionWarning
from faki.labels.containers import order_items
from faki.numerics.arrays import Array, Format, get_float64_device, to_tensor
from faki.numerics.backend import isolate_arithmetic
from faki.numerics.limits import check_memory, validate_count
from faki.numerics.randomness import generator, resolve_seed
from faki.priors.coordinates import HOST, Coordinates, NormalCoordinates, Transformed, Unbounded
from faki.priors.dependence import validate_groups
from faki.priors.learnt import Learnt, TooWideError, fit_learnt
from faki.priors.low_rank import LowRank, build_clipped_coordinates, fit_low_rank
from faki.priors.marginals import Marginal
from faki.priors.parts import Part, copy_to_host
from faki.priors.quantiles import Quantiles, build_named_parts, build_part_from_recipe
from faki.priors.samples import PriorSamples, build_samples, build_working_coordinates, check_names, infer_domains


class Prior:
    """A prior made of independent, named distributions.

    A run that starts from `prior.sample(J)` works in the prior's `dim` standard normal coordinates, where the prior
    is exactly Gaussian, has no bounds and has a known density.

    Args:
        distributions: maps each name to a SciPy or torch distribution, continuous or discrete, or to a number, which
            fixes it. An array of them, or a multivariate normal, t or Dirichlet, gives the columns `k[0]`, `k[1]`, …,
            and so does a `Field`.
        periodic: the names of uniform parameters whose two ends meet, such as angles.

    Attributes:
        names: the d parameters' names; None after `from_transform` without names.

    >>> prior = faki.Prior({"k": stats.lognorm([1, 2]), "n": stats.poisson(3), "g": 9.81})
    >>> prior.names, prior.dim, prior.sample(100, seed=0).values.shape
    (['k[0]', 'k[1]', 'n', 'g'], 3, (100, 4))
    """

    def __init__(self, distributions: Mapping[str, object], periodic: Iterable[str] = ()) -> None:
        if not isinstance(distributions, Mapping) or not distributions:
            raise TypeError("Prior takes a dict of names and distributions, such as {'k': scipy.stats.norm(0, 1)}.")
        entries = [
            (str(key), *named) for key, value in distributions.items() for named in build_named_parts(str(key), value)
        ]
        names = [name for _, columns, _ in entries for name in columns]
        self.names: list[str] | None = check_names(names, len(names))
        parts = [part for _, _, part in entries]
        self._coordinates: NormalCoordinates = Quantiles(HOST, parts, _find_periodic_columns(entries, periodic))
        if not self._coordinates.blocks:
            raise ValueError("Every parameter of this Prior is fixed. Give at least one of them a distribution.")

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates. A fixed parameter takes none."""
        return int(self._coordinates.blocks[-1].stop)

    @classmethod
    def from_transform(cls, f: Callable[[Array], Array], dim: int, names: Sequence[str] | None = None) -> "Prior":
        """The prior of `f(draws)`, where `f` maps (J, `dim`) standard normal draws to (J, d) parameters called `names`.

        >>> faki.Prior.from_transform(lambda z: z.cumsum(1), 3).sample(10).values.shape  # a random walk
        (10, 3)
        """
        if not callable(f):
            raise TypeError("from_transform takes a function from (J, dim) standard normal draws to (J, d) parameters.")
        return _build_prior(Transformed(HOST, f, validate_count("dim", dim, 1)), names)

    @classmethod
    @isolate_arithmetic()
    def from_samples(cls, samples: Any, groups: Sequence[Hashable] | Array | None = None) -> "Prior":
        """A prior fitted to `samples`: an (n, d) array, a DataFrame, a `PriorSamples` or a `Result`.

        It keeps their names, bounds, constants, angles and discrete values. The same samples give the same prior.
        A result's `error` and doubts pass on to every fit that uses this prior.

        From d + 2 samples on, the fit is a Gaussian copula with inferred bounds, and a flow where that does not fit.
        With fewer, or with `groups`, it is a Gaussian of their principal components, on each parameter's own scale.
        `groups` has a label for each column, and columns with different labels are independent. By default the labels
        are the stems of names such as `k[3]`, unless the samples show dependence between those.

        >>> faki.Prior.from_samples(faki.Prior({"a": stats.norm()}).sample(100, seed=0)).names
        ['a']
        >>> draws = np.random.default_rng(0).lognormal(size=(20, 100))
        >>> faki.Prior.from_samples(draws, groups=["k"] * 95 + ["recharge"] * 5).dim  # 19 + 5
        24
        """
        domains = source = None
        if all(hasattr(type(samples), name) for name in ("summary", "save")):  # a Result, from a higher layer
            source, domains = _describe_source(samples), samples.domains
            samples = PriorSamples(samples.samples, samples.names)
        elif not isinstance(samples, PriorSamples):
            samples = PriorSamples(samples)
        values, groups = to_tensor(samples.values, "samples"), order_items(groups, samples.names, "groups")
        labels = None if groups is None else validate_groups(groups, values.shape[1])
        infer_bounds = domains is None and (samples._origin is None or samples._origin[0].domains is None)
        domains = domains or infer_domains(samples)
        if labels is None:
            with suppress(TooWideError):
                learnt = fit_learnt(values, domains, infer_bounds)
                return _build_prior(replace(learnt, fitted_to=_subsample(values), source=source), samples.names)
        low_rank = fit_low_rank(values, domains, samples.names, labels)
        _warn_of_low_rank(len(values), low_rank, labels is not None)
        return _build_prior(replace(low_rank, fitted_to=_subsample(values), source=source), samples.names)

    @isolate_arithmetic()
    def sample(self, J: int, seed: int | None = None, like: Tensor | None = None) -> PriorSamples:
        """Draw the ensemble that `fit` starts from. The `PriorSamples` remember this prior, so do not edit them.

        Args:
            J: the number of members. Ten for each parameter is a good start.
            seed: the same seed gives the same members, which a run needs in order to resume from a checkpoint.
            like: a tensor whose dtype and device the (J, d) values take. Without it they are a NumPy array.
        """
        array_format = Format.of(0.0 if like is None else like)
        # Drawn on the host, so that a seed gives the same members on every device and a run can resume on another.
        source = generator(resolve_seed(seed), "prior", 0, HOST.device)
        check_memory(f"{J} members of {self.dim:,} parameters", validate_count("J", J, 1) * self.dim)
        normal = torch.randn((int(J), self.dim), generator=source, dtype=torch.float64, device=HOST.device)
        return build_samples(
            get_coordinates(self, array_format), normal.to(get_float64_device(array_format.device)), self.names
        )

    def __repr__(self) -> str:
        return f"Prior({', '.join(self.names) if self.names and len(self.names) <= 8 else f'dim={self.dim}'})"


def _describe_source(result: Any) -> dict[str, Any]:
    """The `source` of a prior. It includes what `result` has itself inherited."""
    doubts = [finding for finding in result.findings if finding.weight in ("doubt", "fault")]
    codes = [code for each in doubts for code in (each.values or {}).get("codes", each.code).split(", ")]
    error = result.diagnostics.get("inherited_error", 0.0) if result.error is None else result.error
    return {"error": error, "weight": doubts[0].weight if doubts else None, "codes": ", ".join(dict.fromkeys(codes))}


def _build_prior(coordinates: NormalCoordinates, names: Sequence[str] | None) -> Prior:
    """The prior whose parameters `names` are a function of these standard normal `coordinates`."""
    prior = Prior.__new__(Prior)
    prior.names, prior._coordinates = None if names is None else list(names), coordinates
    return prior


def build_clipped_normal(names: list[str], *arguments: Any) -> Prior:
    """The prior of the parameters `names`, for the `arguments` of `build_clipped_coordinates`."""
    return _build_prior(build_clipped_coordinates(*arguments), names)


def get_coordinates(prior: Prior, array_format: Format) -> Coordinates:
    """The map from the prior's (J, dim) standard normal coordinates to its parameters."""
    return replace(prior._coordinates, format=array_format)


def _warn_of_low_rank(count: int, fitted: LowRank, has_given_groups: bool) -> None:
    size, dim, groups = len(fitted.centre), fitted.blocks[-1].stop, len(fitted.factors)
    loss = (
        f" It varies in only {dim:,} directions: variation outside the samples' span is lost, so a posterior may be "
        "too narrow. Give more samples, a covariance or a field. In Python, groups= names independent parameter sets."
    )
    if dim < size or not has_given_groups:
        warnings.warn(
            f"The prior from these {count:,} samples of {size:,} parameters is a Gaussian on each parameter's own "
            + (f"scale, in {groups:,} independent groups" if groups > 1 else "scale, in one group")
            + ". It keeps no curved dependence and no separate modes."
            + loss * (dim < size),
            InversionWarning,
            stacklevel=4,
        )


def _subsample(values: Tensor, min_count: int = 100, max_count: int = 5000, max_values: int = 250_000) -> Tensor | None:
    """The samples from which the checks find the prior's edges. Every checkpoint holds them, so they are few."""
    count = min(max_count, max_values // values.shape[1])
    return copy_to_host(values[:: -(-len(values) // count)]) if count >= min_count else None


def _find_periodic_columns(entries: list[tuple[str, list[str], Part]], periodic: Iterable[str]) -> tuple[int, ...]:
    """The columns that `periodic` names, one by one or by their entry."""
    columns, angles = ((key, name, part) for key, names, part in entries for name in names), set[int]()
    labelled = list(enumerate(columns)) if periodic else []
    for label in [periodic] if isinstance(periodic, str) else map(str, periodic):
        parts = {index: part for index, (key, name, part) in labelled if label in (key, name)}
        if not parts:
            raise ValueError(f"periodic names {label!r}, which is not a parameter of this Prior.")
        if not all(isinstance(part, Marginal) and part.name == "uniform" for part in parts.values()):
            raise ValueError(
                f"{label!r} is periodic, so its prior must be uniform over one period, such as "
                "scipy.stats.uniform(0, 2 * math.pi)."
            )
        angles.update(parts)
    return tuple(sorted(angles))


def describe_prior(coordinates: Coordinates) -> dict[str, Any]:
    """What lies under "fitted" differs between machines by more than rounding, so it is not to be compared."""
    match coordinates:
        case Unbounded(constants=constants, limits=limits, bounds=bounds):
            learnt = getattr(coordinates.density, "__self__", None)
            fitted = {"fitted": learnt.to_recipe()} if isinstance(learnt, Learnt) else {}
            return {"kind": "samples", "parts": [constants, limits, bounds], **fitted}
        case Learnt():
            return {"kind": "learnt", "domains": coordinates.domains, "fitted": coordinates.to_recipe()}
        case LowRank():
            return {"kind": "low rank", "fitted": coordinates.to_recipe()}
        case Quantiles():
            recipes = [part.to_recipe() for part in coordinates.parts]
            described = {"kind": "distributions", "recipes": recipes} if all(recipes) else {"kind": "function"}
            return {**described, "angles": list(coordinates.angles)}
    return {"kind": "function"}


def rebuild_prior(stored: dict[str, Any], array_format: Format, prior: Prior | PriorSamples | None) -> Coordinates:
    """The coordinates of a `stored` problem: those of the user's `prior` if given, and else the described ones."""
    if prior is not None:
        return _get_given_coordinates(prior, stored["prior_samples"], array_format)
    match stored["prior"]:
        case {"kind": "distributions", "recipes": recipes} as described:
            return Quantiles(array_format, [*map(build_part_from_recipe, recipes)], tuple(described.get("angles", ())))
        case {"kind": "low rank" | "learnt" as kind, "fitted": recipe}:
            return (Learnt if kind == "learnt" else LowRank).from_recipe(array_format, recipe)
        case {"kind": "samples", "parts": [constants, limits, bounds], "fitted": recipe}:
            density = Learnt.from_recipe(array_format, recipe).compute_log_density
            return Unbounded(array_format, constants, limits, bounds, density)
        case {"kind": "samples", "parts": [constants, limits, bounds]} if stored["log_density"] is None:
            return Unbounded(array_format, constants, limits, bounds)
    raise ValueError(
        "This run's prior holds a function, which a file cannot. Pass the Prior or PriorSamples as prior=."
    )


def _get_given_coordinates(prior: object, initial: Tensor, array_format: Format) -> Coordinates:
    if isinstance(prior, Prior):
        coordinates = get_coordinates(prior, array_format)
    elif isinstance(prior, PriorSamples):
        coordinates = build_working_coordinates(prior, initial.device)[0]
    else:
        raise TypeError(f"prior must be the run's faki.Prior or faki.PriorSamples, not {type(prior).__name__}.")
    if (dim := coordinates.blocks[-1].stop) != initial.shape[1]:
        raise ValueError(f"prior has {dim} dimensions, and this run has {initial.shape[1]}.")
    return coordinates
