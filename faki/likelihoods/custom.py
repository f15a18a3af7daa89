"""A likelihood that the user writes as a function. Its maxima and its curvature are found by trial outputs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faki.likelihoods.arguments import read_arguments
from faki.likelihoods.curvature import estimate_widths, find_maxima, fit_quadratic_residuals
from faki.likelihoods.general import Arguments, Family, GeneralLikelihood
from faki.likelihoods.likelihood import Advice, Data
from faki.numerics.arrays import Array, to_tensor
from faki.numerics.statistics import compute_median

# Outputs at which a function is tried before any model run, as a × y + b × (typical size of y) + c.
_PROBES = ((1, 0, 0), (1.1, 0.1, 0), (0.9, -0.1, 0), (0, 1, 0), (0, 0, 0.3), (0, 0, -0.7), (0, 0, 3), (3, 3, 1))
_DOMAIN_ERRORS = (ValueError, ArithmeticError)  # what a function may raise for trial outputs


class Likelihood:
    """A likelihood of your own, which goes where `Gamma` goes.

    Args:
        log_density: `log_density(outputs, y, **values)` takes (n, m) outputs and the (m,) data, and gives (n, m) terms
            or (n,) totals, with −inf or NaN for outputs that cannot give the data. Terms make better Kalman steps and
            checks. Arrays are of the kind that `prior_samples` is. Totals get NaN in y for a missing observation.
        unknowns: a prior for each further argument, which arrives as (n, 1) values. Numbers are passed on as they are.

    >>> laplace = faki.Likelihood(lambda outputs, y, b: -abs(y - outputs) / b - np.log(2 * b), b=0.5)
    >>> faki.EKI(lambda x: x, laplace, seed=0).fit(faki.Prior({"a": stats.norm()}).sample(50, seed=0), [1.0]).converged
    True
    """

    def __init__(self, log_density: Callable[..., Array], /, **unknowns: object) -> None:
        if not callable(log_density):
            raise TypeError(f"Likelihood takes a function log_density(outputs, y), not {type(log_density).__name__}.")
        self.log_density = log_density
        self.unknowns = unknowns

    def bind(self, data: Data) -> "CustomLikelihood":
        arguments, observed = read_arguments(self.unknowns, {}, data, "Likelihood"), ~data.y.isnan()
        prepare = partial(_prepare_call, self.log_density)
        bound = CustomLikelihood(_TERMS._replace(prepare=prepare), data, *arguments)
        if not bound.select(observed).test_separability():
            bound = replace(bound, family=_TOTALS._replace(prepare=prepare))
        bound.select(observed).check_data()
        return bound


class CustomLikelihood(GeneralLikelihood):
    """Adds the trials of the function that are made before any model run."""

    def describe(self, fitted: bool = False) -> dict[str, Any] | None:
        """A file cannot hold the function. Its rounded values at the probes identify it, on any machine."""
        if fitted:
            return None
        probes = self.select(~self.y.isnan()).probe_terms.nan_to_num(0.0, 0.0, 0.0).sum(1).float().double()
        return (super().describe() or {}) | {"probes": probes}

    def test_separability(self) -> bool:
        """Whether each term is unchanged when other outputs change. Any two indices differ in some bit."""
        best = int(self.probe_terms.isfinite().sum(1).argmax())
        (outputs, args), indices = self._probes[best], torch.arange(len(self.y), device=self.y.device)
        try:
            terms = self.compute_terms(outputs, args)
        except _DOMAIN_ERRORS as error:
            raise ValueError(
                f"The Likelihood raised an error for outputs of the shape {(1, len(self.data.y))}: {error}"
            ) from error
        if terms.shape != outputs.shape or not terms.isfinite().any():
            return False
        bits = (indices >> torch.arange(len(indices).bit_length(), device=indices.device)[:, None]) % 2 == 1
        is_changed, eps = torch.cat([bits, ~bits]), torch.finfo(args.format.dtype).eps
        trials = torch.where(is_changed, outputs * 1.01 + args.typical_size / 100, outputs)
        return bool((torch.isclose(_try_terms(args, trials), terms, rtol=100 * eps, atol=eps) | is_changed).all())

    def check_data(self) -> None:
        """Reject data that no trial outputs could give, if that can be determined."""
        is_possible, data = self.probe_terms.isfinite().any(0), self.data
        if self.family.is_separable and not is_possible.all():
            index = int((~data.y.isnan()).nonzero()[~is_possible][0])
            raise ValueError(
                f"The Likelihood is zero or NaN for {data.name_observation(index)} = {float(data.y[index]):g}, "
                "whatever outputs it was tried with. Correct it, or set it to NaN."
            )
        filled = replace(self, data=replace(data, y=self.y[self._probes[0][1].sources]), kept=slice(None))
        if not is_possible.any() and filled.probe_terms.isfinite().any():
            raise ValueError(
                "y has missing observations, and the Likelihood gives NaN for them. Let it skip those where y is NaN, "
                "or return (n, m) terms that each depend on one output."
            )

    @cached_property
    def probe_terms(self) -> Tensor:
        """A row of terms for each probe."""
        return torch.cat(torch.broadcast_tensors(*(_try_terms(args, outputs) for outputs, args in self._probes)))

    @cached_property
    def _probes(self) -> list[tuple[Tensor, Arguments]]:
        weights, count = self.y.new_tensor(_PROBES), len(self.names)
        outputs = weights[:, :1] * self.y + weights[:, 1:2] * self._constants["typical_size"] + weights[:, 2:]
        scores = torch.arange(len(outputs) * count).view(len(outputs), 1, count).to(self.y).sin()
        arguments = [self.get_arguments(self._get_values(row, row)) for row in scores]
        return list(zip(outputs[:, None], arguments, strict=True))

    def _compute_chi_squares(self, outputs: Tensor, values: Tensor) -> Tensor:
        args = self.get_arguments(compute_median(values, 0)[None])
        if self.family.is_separable or _try_terms(args, self.y[None]).isfinite().all():
            return super()._compute_chi_squares(outputs, values)
        return outputs.new_full((len(outputs),), len(self.y))  # there is no best fit to compare with


def _prepare_call(function: Callable[..., Array], likelihood: GeneralLikelihood, known: Arguments) -> dict[str, Any]:
    """The function always gets all columns. One that is not in use repeats a neighbour, whose index is in `sources`."""
    data, is_used = likelihood.data, torch.zeros_like(likelihood.data.y, dtype=torch.bool)
    is_used[likelihood.kept] = True
    return {
        "function": function,
        "likelihood": likelihood,
        "format": replace(data.format, dtype=torch.float64) if data.format.numpy else data.format,
        "is_used": is_used,
        "sources": (is_used.cumsum(0) - 1).clamp(min=0),
        "typical_size": _replace_zeros(known.y.abs().mean(), known.y.new_ones(())),
    }


def _call_function(outputs: Tensor, args: Arguments) -> Tensor:
    """Return (n, m) terms, or (n, 1) totals."""
    likelihood, export, (count, size) = args.likelihood, args.format.export, (len(outputs), len(args.sources))
    # Terms for a missing observation are dropped. Totals must skip it themselves, so they get NaN.
    y = args.y[args.sources].where(args.is_used | likelihood.family.is_separable, math.nan)
    values = {name: export(value) if value.ndim else float(value) for name, value in likelihood.known.items()}
    values |= dict(zip(likelihood.names, map(export, args.values.expand(count, -1).T[..., None]), strict=True))
    with np.errstate(all="ignore"):
        returned = args.function(
            export(outputs[:, args.sources] if len(args.y) < size else outputs), export(y), **values
        )
    terms = to_tensor(returned, "What the Likelihood returns", y.device, copy=False)
    if terms.shape not in ((count, size), (count,), (count, 1)):
        raise TypeError(
            f"The Likelihood returned the shape {tuple(terms.shape)} for outputs of the shape {(count, size)}. It "
            f"must give a term for each, or ({count},) totals. Unknowns arrive as ({count}, 1)."
        )
    terms = terms.reshape(count, -1)
    terms = terms[:, args.is_used] if terms.shape[1] > len(args.y) else terms
    terms = terms if likelihood.family.is_separable else terms.sum(1, keepdim=True)
    return terms.nan_to_num(-math.inf, -math.inf, -math.inf)


def _try_terms(args: Arguments, outputs: Tensor) -> Tensor:
    """`_call_function` for trial outputs, with −inf where the function raises an error."""
    try:
        return _call_function(outputs, args)
    except _DOMAIN_ERRORS:
        if len(outputs) > 1:
            return torch.cat([_try_terms(args, row[None]) for row in outputs])
        return outputs.new_full((1, len(args.y) if args.likelihood.family.is_separable else 1), -math.inf)


def _find_best_outputs(outputs: Tensor, args: Arguments) -> Tensor:
    start = outputs.gather(0, _call_function(outputs, args).argmax(0, keepdim=True))
    start = torch.where(_try_terms(args, args.y[None]) > _try_terms(args, start), args.y, start)
    steps = _replace_zeros((outputs - start).abs().mean(0), args.typical_size)
    return find_maxima(partial(_try_terms, args), start, steps)


def _linearise(centre: Tensor, args: Arguments) -> tuple[Tensor, Tensor]:
    start = _replace_zeros((centre - args.y).abs(), args.typical_size)
    width, slope = estimate_widths(partial(_try_terms, args), centre, start, args.likelihood.family.is_separable)
    return centre + width * slope, width.square()


def _fit_residuals(outputs: Tensor, args: Arguments) -> Tensor:
    scales = _linearise(outputs[args.losses.argmin()][None], args)[1].sqrt()
    return fit_quadratic_residuals(partial(_try_terms, args), outputs, args.losses, scales)


def _replace_zeros(values: Tensor, substitute: Tensor) -> Tensor:
    return torch.where(values > 0, values, substitute)


_FUNCTION = Family(
    "own",
    {},
    Advice("edit_log_density", "edit_log_density", "edit_log_density"),
    _call_function,
    variances=lambda centre, args: _linearise(centre, args)[1],
    linearise=_linearise,
    is_exact=False,
)
_TERMS = _FUNCTION._replace(best_outputs=_find_best_outputs)
_TOTALS = _FUNCTION._replace(residuals=_fit_residuals, is_separable=False)
