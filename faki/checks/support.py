"""Whether the posterior stays within the prior's support, when the prior is known only by its samples.

An edge is a constraint `weights · x <= limit` that all prior samples satisfy, and at which they end sharply. The
candidate weights are each parameter alone, each ordered pair, the sum of all, and faces of the samples' convex hull.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.optimize import nnls
from scipy.special import ndtri

from faki.checks.protocol import CheckContext, Finding, select_names
from faki.checks.rendering import create_finding
from faki.labels.names import format_by_entry
from faki.numerics.devices import read_arrays
from faki.priors.learnt import get_domain_bounds
from faki.priors.samples import find_integer_columns, has_sharp_maximum


@dataclass(frozen=True)
class SupportCheck:
    max_sample_count: int = 8000
    max_value_count: int = 1 << 20  # with many parameters, this reduces the number of samples
    max_bound_columns: int = 500  # the parameters that moved most, which are tested one by one
    max_constraint_columns: int = 50  # and those that are tested jointly
    min_fraction: float = 0.025  # of the posterior past an edge: more moves the end of a 95% interval past it
    gross_fraction: float = 0.15  # and more than this is a fault
    min_excess_count: int = 4  # in prior samples: about one is expected between the last sample and the true edge
    min_samples_per_parameter: int = 30  # with fewer, the faces of the convex hull are arbitrary
    face_count: int = 3  # each face is nearer to the samples' centre than the last
    interior_ratio: float = 0.6  # a posterior within this fraction of the distance to a face ends the search
    min_relative_weight: float = 0.05  # smaller terms of a face are dropped

    def __call__(self, context: CheckContext) -> Iterator[Finding]:
        problem, coordinates = context.problem, context.problem.coordinates
        context.diagnostics |= {"whole_numbered": [], "past_edge": []}
        is_unfitted = not coordinates.has_density and coordinates.columns is not None
        if not context.state.history or not (is_unfitted or coordinates.fitted_to is not None):
            return
        columns, prior, posterior = self._read_samples(context)
        is_integer = prior[0] == prior[0].round()
        if is_integer.any():
            is_integer = find_integer_columns(torch.from_numpy(prior)).numpy()
        if is_unfitted and is_integer.any():
            context.diagnostics["whole_numbered"] = names = [problem.names[index] for index in columns[is_integer]]
            yield create_finding("whole_numbered", names=format_by_entry(names, problem.names))
        yield from self._check_edges(context, columns[~is_integer], prior[:, ~is_integer], posterior[:, ~is_integer])

    def _read_samples(self, context: CheckContext) -> list[np.ndarray]:
        """The indices of the non-constant, non-periodic parameters, with prior and posterior samples of them."""
        coordinates, prior = context.problem.coordinates, context.problem.coordinates.fitted_to
        if prior is None:
            shifts = abs(context.mean - context.prior_mean) / context.prior_std
            columns = np.array(coordinates.columns, int)[np.sort(np.argsort(-shifts)[: self.max_bound_columns])]
            prior = coordinates.to_parameters(context.problem.initial)
        else:
            is_periodic = np.array([domain["periodic"] for domain in coordinates.domains or ()])
            columns = np.flatnonzero(read_arrays(prior.amax(0) > prior.amin(0))[0] & ~is_periodic)
        count = min(self.max_sample_count, self.max_value_count // min(len(columns) or 1, self.max_bound_columns))
        prior, posterior = (points[:: math.ceil(len(points) / count)] for points in (prior, context.ensemble.samples))
        indices = torch.as_tensor(columns, device=posterior.device)
        return [
            columns,
            *read_arrays(prior.to(posterior)[:, indices], coordinates.to_parameters(posterior)[:, indices]),
        ]

    def _check_edges(
        self, context: CheckContext, columns: np.ndarray, prior: np.ndarray, posterior: np.ndarray
    ) -> Iterator[Finding]:
        names, domains = [context.problem.names[column] for column in columns], context.problem.coordinates.domains
        # The upper edge of each parameter, and then its lower edge as the upper edge of its negative.
        signed, is_undeclared = np.hstack([prior, -prior]), np.True_
        if domains is not None and names:
            low, high = get_domain_bounds([domains[column] for column in columns]).cpu().numpy().T
            is_undeclared = np.concatenate([high, -low]) - signed.max(0) > signed.std(0)
        fractions = self._measure_crossings(signed, np.hstack([posterior, -posterior]), is_undeclared)
        # A crossed bound would also pass for a joint constraint, so it goes first.
        if (is_involved := fractions.reshape(2, -1).any(0)).any():
            is_lower, column = divmod(int(fractions.argmax()), len(names))
            weights, action = (np.arange(len(names)) == column) * (-1.0 if is_lower else 1.0), None
        elif (constraint := self.find_violated_constraint(prior, posterior)) is not None:
            weights, is_involved, action = constraint, constraint != 0, "reparameterise"
        else:
            return
        limit = float((prior @ weights).max())
        fraction = float((posterior @ weights > limit).mean())
        context.diagnostics["past_edge"] = involved = select_names(names, is_involved)
        yield create_finding(
            "past_edge",
            "fault" if fraction > self.gross_fraction else "doubt",
            names=format_by_entry(involved, context.problem.names),
            constraint=_format_constraint(weights, limit, names),
            fraction=fraction,
            action=action,
        )

    def find_violated_constraint(self, prior: np.ndarray, posterior: np.ndarray) -> np.ndarray | None:
        """The (d,) weights of an edge of the (n, d) `prior` that its marginals and correlations do not explain."""
        if prior.shape[1] < 2:
            return None
        shifts = abs(posterior.mean(0) - prior.mean(0)) / prior.std(0)
        moved = np.argsort(-shifts)[: self.max_constraint_columns]
        prior, posterior = prior[:, moved], posterior[:, moved]
        # The simplest kind goes first, since a face that is fitted to samples only approximates the true one.
        for candidates, fitted_count in (
            (_find_orderings(prior), 0),
            (np.ones((1, len(moved))), 0),
            (self._find_faces(prior, posterior), len(moved)),
        ):
            values = prior @ candidates.T
            fractions = self._measure_crossings(values, posterior @ candidates.T, np.True_, fitted_count)
            if fractions.any():
                excess_counts = (_sample_copula(prior) @ candidates.T > values.max(0)).sum(0)
                fractions *= excess_counts > self.min_excess_count + 2 * fitted_count
            if fractions.any():
                return np.bincount(moved, candidates[fractions.argmax()], len(shifts))
        return None

    def _measure_crossings(
        self, prior: np.ndarray, posterior: np.ndarray, mask: np.ndarray | np.bool_, fitted_count: int = 0
    ) -> np.ndarray:
        """The (k,) fractions of `posterior` above the (n, k) `prior`, or 0 unless that ends sharply and is in `mask`.

        Each of `fitted_count` coefficients that were fitted to the samples inflates the sharpness by about one nat.
        """
        fractions = (posterior > prior.max(0)).mean(0)
        is_crossed = mask & (fractions > max(self.min_fraction, self.min_excess_count / len(prior)))
        if columns := np.flatnonzero(is_crossed).tolist():
            test_count = len(columns) * math.exp(fitted_count)
            is_crossed[columns] = has_sharp_maximum(torch.from_numpy(prior[:, columns]), test_count).numpy()
        return fractions * is_crossed

    def _find_faces(self, prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
        """(k, d) weights of the face in the direction of the posterior mean, and of those along each face's normal."""
        if len(prior) < self.min_samples_per_parameter * prior.shape[1]:
            return prior[:0]
        mean, std = prior.mean(0), prior.std(0)
        standardised = np.nan_to_num((prior - mean) / std)
        variances, axes = eigh(standardised.T @ standardised / len(prior), subset_by_value=(1e-9, np.inf))
        whitening = axes / np.sqrt(variances)
        points, ray, faces = standardised @ whitening, (posterior.mean(0) - mean) / std @ whitening, prior[:0]
        while len(faces) < self.face_count and (ray := find_exit_face(points, ray)) is not None:
            faces = np.vstack([faces, whitening @ ray])
            if np.quantile((posterior - mean) / std @ faces[-1], 1 - self.min_fraction) < self.interior_ratio:
                break
        return faces * (abs(faces) > self.min_relative_weight * abs(faces).max(1, keepdims=True)) / std


def find_exit_face(points: np.ndarray, ray: np.ndarray, scale: float = 1e4) -> np.ndarray | None:
    """The w of the face w · x = 1 through which `ray` leaves the convex hull of the whitened (n, d) `points`.

    That w maximises ray · w subject to points @ w <= 1. For a large `scale` it is also the feasible point nearest to
    `scale` times the unit ray, which non-negative least squares finds several times faster than a linear programme.
    The most violated constraints are added in batches of 3 d.
    """
    ray, target = ray / np.linalg.norm(ray), np.eye(len(ray) + 1)[-1]
    heights, is_used = points @ ray, np.zeros(len(points), dtype=bool)
    while True:
        is_used[np.where(is_used, np.inf, -heights).argsort()[: 3 * len(ray)]] = True
        system = np.vstack([-points[is_used].T, points[is_used] @ ray - 1 / scale])
        try:
            residual = system @ nnls(system, target, maxiter=10 * sum(system.shape))[0] - target
        except (RuntimeError, ValueError):  # the iteration limit, or a ray of length 0
            return None
        normal = scale * (ray - residual[:-1] / residual[-1])
        if not ((heights := points @ normal)[~is_used] > 1).any():
            return normal


def _find_orderings(prior: np.ndarray, max_rows: int = 64) -> np.ndarray:
    """(k, d) weights of the differences that are never positive in `max_rows` samples, though the ranges overlap."""
    rows, identity = prior[:: 1 + len(prior) // max_rows], np.eye(prior.shape[1])
    is_ordered = (rows[:, :, None] <= rows[:, None]).all(0)
    lower, upper = np.nonzero(is_ordered & ~is_ordered.T & (prior.max(0)[:, None] > prior.min(0)))
    return identity[lower] - identity[upper]


def _sample_copula(prior: np.ndarray) -> np.ndarray:
    """Permute each column by a draw of the samples' Gaussian copula, which keeps only their rank correlations."""
    scores = ndtri((prior.argsort(0).argsort(0) + 0.5) / len(prior))
    root = np.linalg.qr(scores, mode="r")
    ranks = (np.random.default_rng(0).standard_normal((len(prior), len(root))) @ root).argsort(0).argsort(0)
    return np.take_along_axis(np.sort(prior, axis=0), ranks, axis=0)


def _format_constraint(weights: np.ndarray, limit: float, names: list[str]) -> str:
    """Format `weights · x <= limit`, scaled so that its first coefficient is 1."""
    first = weights[weights != 0][0]
    terms = [f"{weight / first:.2g} × {name!r}" for weight, name in zip(weights, names, strict=True) if weight]
    expression = " + ".join(terms).replace("+ -", "- ").replace(" 1 × ", " ").removeprefix("1 × ")
    return f"{expression} {'≤' if first > 0 else '≥'} {limit / first:.3g}"
