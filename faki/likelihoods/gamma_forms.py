"""The forms that the `Gamma` argument takes, and their translation into likelihoods."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from faki.labels.containers import is_pandas
from faki.likelihoods.alignment import read_block, read_blocks, read_factor, read_groups, read_per_observation
from faki.likelihoods.arguments import POSITIVE, VARIANCE, is_prior, read_argument, tabulate_quantiles
from faki.likelihoods.covariances import Covariance, fill_missing
from faki.likelihoods.custom import Likelihood
from faki.likelihoods.families import FAMILIES, ReadyMade
from faki.likelihoods.gaussian import KnownGaussian, SimulatedLikelihood
from faki.likelihoods.general import GeneralLikelihood
from faki.likelihoods.internal_variability import AveragedGaussian, InternalVariability
from faki.likelihoods.likelihood import BoundLikelihood, Data
from faki.likelihoods.unknown_noise import UnknownLevels, tabulate_prior
from faki.numerics.arrays import Array
from faki.priors.marginals import convert_to_marginal


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A `Gamma` for consecutive groups of observations that are independent of each other.

    Args:
        blocks: the square covariance matrix of each group. Their sizes add up to m.

    >>> Gamma = faki.BlockDiagonal([[[4.0, 1.0], [1.0, 4.0]], [[9.0]]])
    >>> faki.EKI(lambda x: x, Gamma).fit(np.random.default_rng(0).normal(size=(50, 3)), [0, 0, 0]).noise_std.round(3)
    array([2., 2., 3.])
    """

    blocks: Sequence[Array]


@dataclass(frozen=True, eq=False)
class LowRankPlusDiagonal:
    """The `Gamma` diag(diagonal) + factor @ factor.T, which is never formed as an (m, m) matrix.

    Args:
        diagonal: one variance, or (m,) variances, of the independent part of the noise.
        factor: an (m, r) matrix. Each column is the pattern of one error that the observations share.

    >>> Gamma = faki.LowRankPlusDiagonal(9.0, [[4.0], [4.0]])
    >>> faki.EKI(lambda x: x, Gamma).fit(np.random.default_rng(0).normal(size=(50, 2)), [0, 0]).noise_std.round(3)
    array([5., 5.])
    """

    diagonal: Array
    factor: Array


@dataclass(frozen=True, eq=False)
class UnknownNoise:
    """Independent noise with one unknown standard deviation per group of observations.

    Args:
        prior: a SciPy or torch distribution of the sd, for every group; or one per group, as {label: distribution}
            or as a list in the order of the sorted labels.
        groups: one label per observation. By default all observations share one sd.
        known: the variances, one or (m,), to which the unknown ones add: measurement errors beside a "jitter".

    >>> members, noise = faki.Prior({"level": stats.norm()}).sample(50, seed=0), faki.UnknownNoise(stats.lognorm(1))
    >>> faki.EKI(lambda x: x.repeat(3, 1), noise, seed=0).fit(members, [0.2, 1.0, 0.7]).noise_samples.shape
    (50, 1)
    """

    prior: object
    groups: Sequence[Hashable] | Array | None = None
    known: Array | None = None


def bind_likelihood(Gamma: object, data: Data) -> BoundLikelihood:
    """Return the likelihood of all m observations. Γ is not read where y is missing."""
    if Gamma is None:
        return SimulatedLikelihood(data.y)
    if isinstance(Gamma, ReadyMade | Likelihood | InternalVariability):
        return Gamma.bind(data)
    if isinstance(Gamma, UnknownNoise):
        return _bind_unknown_noise(Gamma, data)
    if callable(Gamma) or is_prior(Gamma):
        raise TypeError(
            f"Gamma cannot be a {type(Gamma).__name__}. Wrap a log density in faki.Likelihood(...) and the prior of an "
            "sd in faki.UnknownNoise(...), and call a ready-made likelihood, as in faki.likelihoods.poisson()."
        )
    return KnownGaussian(data.y, _read_noise(Gamma, data))


def restore_likelihood(description: dict[str, Any] | None, names: list[str], data: Data) -> BoundLikelihood:
    """The inverse of `BoundLikelihood.describe`."""
    match description:
        case None:
            return SimulatedLikelihood(data.y)
        case {"kind": "diagonal" | "dense" | "blocks", "parts": blocks}:
            return KnownGaussian(data.y, Covariance(*blocks))
        case {"kind": "low_rank", "parts": [*blocks, factor]}:
            return KnownGaussian(data.y, Covariance(*blocks, factor=factor))
        case {"kind": "internal variability", "control": control, "windows": windows, "noise": noise}:
            return AveragedGaussian.create(data.y, control, windows, noise)
        case {"kind": "unknown", "parts": [groups, ranges, log_priors]}:
            return UnknownLevels(data.y, groups, ranges, log_priors, tuple(names))
        case {"kind": "own"}:
            raise ValueError("This run has a faki.Likelihood, whose function a file cannot hold. Pass it as Gamma=.")
        case {"kind": kind, "known": known, "quantiles": quantiles} if kind in FAMILIES:
            return GeneralLikelihood(FAMILIES[kind], data, known, quantiles, tuple(names))
    raise ValueError("This run has a likelihood that this version of faki does not know. Upgrade faki.")


def _read_noise(Gamma: object, data: Data) -> Covariance:
    """Read a known covariance. A missing observation becomes independent, with unit variance."""
    observed = ~data.y.isnan()
    if isinstance(Gamma, LowRankPlusDiagonal):
        factor = read_factor(Gamma.factor, data, "The factor of Gamma").where(observed[:, None], 0.0)
        if not factor.isfinite().all():
            raise ValueError("The low-rank factor of Gamma holds NaN or infinity.")
        diagonal = read_per_observation(Gamma.diagonal, data, "The diagonal of Gamma", power=2)
        return Covariance(diagonal.where(observed, 1.0), factor=factor)
    blocks = read_blocks(Gamma.blocks, data) if isinstance(Gamma, BlockDiagonal) else [read_block(Gamma, data, "Gamma")]
    masks = observed.split(list(map(len, blocks)))
    return Covariance(*(fill_missing(*pair, 1.0) for pair in zip(blocks, masks, strict=True)), check_rank=True)


def _bind_unknown_noise(Gamma: UnknownNoise, data: Data) -> BoundLikelihood:
    groups, labels = (torch.zeros_like(data.y).long(), [0]) if Gamma.groups is None else read_groups(Gamma.groups, data)
    names = ("noise_sd",) if Gamma.groups is None else tuple(f"noise_sd_{label}" for label in labels)
    given: Any = Gamma.prior
    if isinstance(given, Mapping) or is_pandas(given):
        priors = [given[label] for label in labels if label in given]
    else:
        priors = list(given) if isinstance(given, list | tuple) else [given] * len(labels)
    if len(priors) != len(labels):
        raise ValueError(f"UnknownNoise needs one prior for all groups, or one for each of {labels}.")
    distinct, device, subject = {id(prior): prior for prior in priors}.items(), data.y.device, "the sd of UnknownNoise"
    if Gamma.known is None:
        tables = {
            key: tabulate_prior(convert_to_marginal(each, f"The prior for {subject}").log_density, device)
            for key, each in distinct
        }
        ranges, log_priors = map(torch.stack, zip(*(tables[id(prior)] for prior in priors), strict=True))
        return UnknownLevels(data.y, groups, ranges, log_priors, names)
    variances = read_argument(Gamma.known, VARIANCE, "`known` of UnknownNoise", data).where(~data.y.isnan(), 1.0)
    rows = {key: tabulate_quantiles(each, POSITIVE, subject, device) for key, each in distinct}
    quantiles = torch.stack([rows[id(prior)] for prior in priors])
    return GeneralLikelihood(FAMILIES["jitter"], data, {"variances": variances, "groups": groups}, quantiles, names)
