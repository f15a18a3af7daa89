"""Searching for the order and the axes in which each coordinate is a simple function of earlier ones.

A linear autoregression fits equally well in any order; a sparse nonlinear one does not. Initial orders come from the
standardised members alone, and a fit's dependence graph then proposes better ones. The sequential work on (d, d)
matrices is done on the host.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from faki.flows.frames import RANK_TOLERANCE, Frame, Prepared
from faki.flows.polynomial_layer import Conditionals, Structure, decode_terms, fit_coefficients, to_rows
from faki.flows.term_selection import PolynomialConfig, TermSelector, compact_terms
from faki.numerics.devices import run_on_host_if_small
from faki.numerics.linalg import compute_masked_inverse_root


@dataclass(frozen=True, eq=False)
class Candidate:
    """A layer in the leading coordinates of a frame."""

    frame: Frame
    structure: Structure
    conditionals: Conditionals
    gain: float  # over a Gaussian, in nats per held-out member and less the penalties; 0 if it is not significant
    nonlinear_count: int


def fit_candidate(selector: TermSelector, frame: Frame, structure: Structure, scale_start: Tensor) -> Candidate:
    """Fit given terms to the selector's members, from the log-scale coefficients `scale_start` of a similar fit."""
    (fit, root, design), config = fit_coefficients(selector.members, structure, scale_start), selector.config
    _, gain, nonlinear_count = selector.compute_scores(fit, leverages=(root @ design).square_().sum(1))
    if frame.is_rotated and config.can_fit_rotation(*selector.members.shape):
        gain -= config.rotation_penalty * len(fit.order)
    return Candidate(
        frame, structure, fit, gain / len(selector.members) if gain > config.min_gain else 0.0, nonlinear_count
    )


def build_selector(members: Tensor, frame: Frame, config: PolynomialConfig) -> TermSelector:
    """The regressions among the leading coordinates in `frame` of (n, d) `members`."""
    dimension = min(frame.rank, config.max_dimension)
    parent_count = min(dimension, config.max_principal_parents) if frame.is_rotated else dimension
    return TermSelector(frame.project(members)[:, :dimension], config, parent_count)


@run_on_host_if_small
def update_layer(members: Tensor, kept: Candidate, config: PolynomialConfig) -> Candidate:
    """`kept`, which was refitted to `members`, with terms added and dropped but the same order and axes."""
    return _refine_terms(build_selector(members, kept.frame, config), kept.frame, kept.conditionals, 1)


@run_on_host_if_small
def search_layer(prepared: Prepared, config: PolynomialConfig, order: list[int] | None = None) -> Candidate | None:
    """The layer that gains most over a Gaussian, or None if none gains significantly.

    `order` is one of the parameters, to try beside those that the members suggest.
    """
    members, axes = prepared.sample, prepared.axes
    dimension, candidates = min(axes.rank, config.max_dimension), []
    if dimension < 2:
        return None
    if axes.rank == dimension:
        selector = build_selector(members, axes, config)
        candidates.append(_refine_terms(selector, axes, _search_orders(selector, order), config.refinement_rounds))
    if not candidates or dimension <= config.small_dimension or candidates[0].gain <= config.strong_gain * dimension:
        can_rotate = config.can_fit_rotation(len(members), dimension)
        frame = _align_with_curvature(prepared.principal, members) if can_rotate else prepared.principal
        selector = build_selector(members, frame, config)
        trial = selector.select_terms(list(range(dimension)), 1)
        candidates.append(_refine_terms(selector, frame, trial, config.refinement_rounds))
    return max((candidate for candidate in candidates if candidate.gain), key=lambda each: each.gain, default=None)


def _align_with_curvature(principal: Frame, members: Tensor) -> Frame:
    """The whitened frame, rotated so that the directions whose products best predict the others come first.

    Canonical correlations between the coordinates and their products give quadratic forms Q_k that are nearly linear
    in the members. The new axes are the eigenvectors of Σ Q_k², weighted by what each form explains.
    """
    x, rank = principal.project(members), principal.rank
    first, second = torch.tril_indices(rank, rank, device=x.device)
    products = x[:, first] * x[:, second] - (first == second).to(x.dtype)
    gram = (products.T @ products)[None]
    root = compute_masked_inverse_root(gram, torch.ones_like(gram[:, 0], dtype=torch.bool), RANK_TOLERANCE)[0]
    projections = root @ (products.T @ x)
    explained, targets = torch.linalg.eigh(projections.T @ projections / len(x))
    forms = x.new_zeros(rank, rank, rank)
    forms[:, first, second] = (root.T @ projections @ targets).T
    squares = (forms + forms.mT).matrix_power(2) / (1 - explained).clamp_min(RANK_TOLERANCE)[:, None, None]
    return principal.multiply(torch.linalg.eigh(squares.sum(0)).eigenvectors.flip(1))


def _refine_terms(selector: TermSelector, frame: Frame, fit: Conditionals, round_count: int) -> Candidate:
    """Make further rounds of selection if `fit` has a nonlinear term, and measure the held-out gain.

    The factors of each product become linear terms, so that the terms still fit after the members' mean moves.
    """
    base = 1 + len(fit.order)
    if (fit.shift.terms >= base).any() or fit.scale.terms.any():
        fit = selector.update_terms(fit, round_count, is_backward=round_count > 1)
    terms = compact_terms(torch.cat([fit.shift.terms, *decode_terms(fit.shift.terms, base)], dim=1))
    return fit_candidate(selector, frame, Structure.build(fit.order, terms, fit.scale.terms), fit.scale.coefficients)


def _search_orders(selector: TermSelector, order: list[int] | None) -> Conditionals:
    """The best fit in `order`, in the initial orders, and in those that the dependence graph gives."""
    members = selector.members
    orders = [order] if order is not None and len(order) == members.shape[1] else []
    orders += [_order_by_prediction(members), _order_by_nonlinear_influence(members)]
    best = _find_best(selector, [selector.select_terms(list(each), 1) for each in dict.fromkeys(map(tuple, orders))])
    gain = selector.compute_scores(best).gain
    if members.shape[1] <= 2 or gain <= selector.config.strong_gain * members.numel():
        return best
    return _find_best(selector, [best, *_search_graph_orders(selector, best)])


def _find_best(selector: TermSelector, fits: list[Conditionals]) -> Conditionals:
    return max(fits, key=lambda fit: selector.compute_scores(fit).log_likelihood)


def _search_graph_orders(selector: TermSelector, start: Conditionals) -> list[Conditionals]:
    """Fits in orders along the dependence graph: in both directions first, and then in the better one.

    The graph of a fit leans towards that fit's own order. So the first graph comes from regressions on all the other
    coordinates, and later ones are averaged with it. Quadratic terms show the graph as well as cubic ones do.
    """
    members, config = selector.members, selector.config
    selector = TermSelector(members, replace(config, degree=min(config.degree, 2)), members.shape[1])
    graph = selector.select_terms([], config.graph_rounds, start)
    squared_links, latest = _compute_partial_correlations(graph, members).square(), start
    fits: list[Conditionals] = []
    for attempt in range(config.reordering_count):
        orders = _order_along_graph(squared_links.sqrt(), graph, latest.order)[: 1 if attempt else 2]
        trials = [selector.select_terms(order, config.graph_rounds if attempt else 1, latest) for order in orders]
        squared_links += sum(_compute_partial_correlations(trial, members).square() for trial in trials)
        fits, latest = fits + trials, _find_best(selector, trials or [latest])
    return fits


def _order_by_prediction(members: Tensor) -> list[int]:
    """Take next the coordinate that those taken predict best, relative to how well all others predict it."""
    remaining = (members.T @ members).cpu().numpy()
    weights, costs, order = np.linalg.inv(remaining).diagonal(), np.zeros(len(remaining)), []
    for _ in range(len(remaining)):
        order.append(index := int(np.argmin(np.fmax(remaining.diagonal() * weights, 1.0) + costs)))
        remaining = remaining - np.outer(remaining[index], remaining[index] / remaining[index, index])
        costs[index] = np.inf
    return order


def _order_by_nonlinear_influence(members: Tensor) -> list[int]:
    """First the coordinates whose square and cube explain the others better than theirs explain it."""
    powers = torch.stack([members.T**power for power in range(4)], dim=1)
    root = compute_masked_inverse_root(powers @ powers.mT, torch.ones_like(powers[:, :, 0], dtype=torch.bool), 1e-10)
    explained = (root @ (powers @ members)).square() / len(members)  # (parent, power, child)
    linear, cubic = ((1 - explained[:, :count].sum(1)).clamp_min(1e-9) for count in (2, 4))
    gains = (linear / cubic).log().fill_diagonal_(0)
    return (gains - gains.T).sum(1).argsort(descending=True, stable=True).tolist()


def _order_along_graph(links: Tensor, fit: Conditionals, order: list[int]) -> list[list[int]]:
    """Two orders: the coordinates that most others read in `fit`, then the rest along the longest axis of a graph.

    That axis is the Fiedler vector of the (d, d) `links`. For the path of a dynamical system it is time. The first
    result has the direction of `order`, and the second the opposite one. There are none for under three nodes.
    """
    dimension = len(order)
    parents = torch.cat([*decode_terms(fit.shift.terms, 1 + dimension), fit.scale.terms], dim=1)
    reader_counts = links.new_zeros(dimension, 1 + dimension).scatter_(1, parents, 1.0).sum(0)
    table = torch.cat([links, reader_counts[None, 1:]]).cpu().numpy()
    is_hub = table[-1] > max(dimension / 2, 4)
    hubs, rest = [i for i in order if is_hub[i]], np.array([i for i in order if not is_hub[i]])
    if len(rest) < 3 or not np.isfinite(table).all():
        return []
    weights = table[np.ix_(rest, rest)] + 1e-6
    scaling = weights.sum(1) ** -0.5
    axis = np.linalg.eigh(weights * np.outer(scaling, scaling)).eigenvectors[:, -2] * scaling
    if (axis - axis.mean()) @ np.arange(len(rest)) < 0:
        axis = -axis
    return [hubs + rest[direction.argsort(stable=True)].tolist() for direction in (axis, -axis)]


def _compute_partial_correlations(fit: Conditionals, members: Tensor, sample_size: int = 100) -> Tensor:
    """(d, d) absolute partial correlations under the layer, from the rms of its derivatives at some members."""
    factors = decode_terms(fit.shift.terms, 1 + members.shape[1])
    values = to_rows(members[:sample_size])[factors.transpose(0, 1)]  # (d, factor, term, member)
    slopes = fit.shift.coefficients[:, None, :, None] * values.roll(1, 1) * values.roll(2, 1)
    indicators = (
        torch.cat(list(factors), dim=1)[:, None] == torch.arange(1, 1 + len(values), device=values.device)[:, None]
    )
    jacobian = (indicators.to(values.dtype) @ slopes.flatten(1, 2)).square().mean(2).sqrt().fill_diagonal_(1)
    jacobian = jacobian / fit.scale.coefficients[:, :1].exp()
    jacobian = jacobian / jacobian.norm(dim=0)
    return (jacobian.T @ jacobian).fill_diagonal_(0)
