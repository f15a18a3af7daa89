"""A run that the user drives, and the way back to one from its file."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import torch

from faki.checkpoints import archive, checkpoint
from faki.checkpoints.description import rebuild_problem
from faki.checks.rendering import list_warnings
from faki.checks.verdict import compute_verdict, run_checks
from faki.errors import InversionWarning
from faki.flows import Flow
from faki.likelihoods.likelihood import BoundLikelihood
from faki.loop.builders import get_sweep_counts
from faki.loop.caps import find_reached_cap
from faki.loop.correction import discard_correction, select_answer
from faki.loop.evidence import estimate_evidence
from faki.loop.records import read_history
from faki.loop.state import State
from faki.loop.step import advance_state, compute_parameters
from faki.numerics.arrays import Array, Format, get_float64_device
from faki.numerics.backend import isolate_arithmetic
from faki.numerics.statistics import compute_median
from faki.priors import Prior, PriorSamples
from faki.priors.coordinates import Unbounded
from faki.priors.low_rank import LowRank
from faki.priors.samples import MarginalDraws
from faki.report.collect import OutputTests
from faki.result import Result, restore_result
from faki.sampling.projections import compute_whitening
from faki.state.ensemble import Draws, Outputs
from faki.state.history import Record
from faki.state.problem import Problem, Summary

_MAX_STANDARDISED_VALUES = 4_000_000  # values of a second copy of the samples, which data worth uses


class Run:
    """An inversion whose model you run yourself, one round of members at a time. `FAKI.start` or `faki.load` makes it.

    >>> run = faki.EKI(None, 0.05**2, seed=0).start(faki.Prior({"a": stats.norm()}).sample(50, seed=0), [1.0])
    >>> while not run.done:
    ...     run.tell(2 * run.ask())
    >>> run.beta, run.result().mean.round(1)
    (1.0, array([0.5]))
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem = problem
        self._state = state
        self._parameters: torch.Tensor | None = None  # of the pending round, once they have been asked for

    @property
    def done(self) -> bool:
        """Whether the run has finished or has reached a cap."""
        return self._state.request is None or find_reached_cap(self._problem, self._state) is not None

    @property
    def round(self) -> int:
        """The number of the round that `ask` gives, from 0."""
        return self._state.round

    @property
    def beta(self) -> float:
        """The inverse temperature so far: 0 is the prior and 1 the posterior."""
        return self._state.ensemble.beta

    @property
    def names(self) -> list[str]:
        """The d parameters' names, in the order of the columns of `ask()`."""
        return list(self._problem.names)

    @property
    def history(self) -> list[Record]:
        """The records of the rounds so far, as in `Result.history`."""
        self._state = read_history(self._state)
        return list(self._state.history)

    @isolate_arithmetic()
    def ask(self) -> Array:
        """The (n, d) parameters to evaluate, the same until `tell`. Row i is member i."""
        self._check_open()
        return self._problem.format.export(self._get_parameters())

    def tell(self, outputs: Array, failures: Mapping[int, str] | None = None) -> None:
        """Advance the run by one round. If this raises, the run is unchanged and `tell` can be tried again.

        Args:
            outputs: the (n, m) outputs for the rows of `ask()`, with a row of NaN for a member that failed.
            failures: the reasons for any failures, by row number, for use in messages.
        """
        self._check_open()
        with isolate_arithmetic():
            self._state = advance_state(self._problem, self._state, self._get_parameters(), outputs, failures or {})
        self._parameters = None

    def result(self) -> Result:
        """The result so far. At the end, each of its `warnings` is also raised as an `InversionWarning`."""
        return self._result(last=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to the file `path`, atomically. `faki.load` reads it."""
        archive.check_replaceable(path)
        checkpoint.save(path, self._problem, self._state)

    def __repr__(self) -> str:
        status = "done" if self.done else f"waiting for round {self.round}"
        return f"Run({self._problem.method}: {self._problem.size} members, beta={self.beta:.3g}, {status})"

    def _result(self, last: bool) -> Result:
        result = _build_result(self._problem, read_history(self._state), self.done, last)
        for message in result.warnings if self.done else ():
            warnings.warn(message, InversionWarning, stacklevel=3)
        return result

    def _get_parameters(self) -> torch.Tensor:
        if self._parameters is None:
            self._parameters = compute_parameters(self._problem, self._state)
        return self._parameters

    def _check_open(self) -> None:
        if self.done:
            raise ValueError("This run is done, and has nothing more to evaluate. Call result().")


@isolate_arithmetic()
def _build_result(problem: Problem, state: State, is_done: bool, last: bool) -> Result:
    """If this is the `last` use of the problem and the state, the result takes their members without a copy."""
    given, evidence = (
        problem,
        estimate_evidence(problem, discard_correction(problem, state)) if state.correction else {},
    )
    problem, state, correction = select_answer(problem, state, is_done)
    export, to_parameters, data = problem.format.export, problem.coordinates.to_parameters, problem.data
    standard = _standardise_samples(problem, state)
    stored = () if state.evaluations is None else state.evaluations.point_blocks + state.evaluations.parameter_blocks

    def take(values: torch.Tensor, *others: torch.Tensor | None) -> Array:
        addresses = {each.untyped_storage().data_ptr() for each in (*stored, *others) if each is not None}
        is_shared = values.untyped_storage().data_ptr() in addresses
        return problem.format.adopt(values) if last and not is_shared else export(values)

    nothing = data.y.new_full((2, len(data.y)), math.nan)
    draws = state.ensemble.draws or Draws(None, Outputs("earlier", None, known_moments=nothing), nothing[0])
    findings, diagnostics = run_checks(problem, state, correction)
    is_stalled = state.mcmc is not None and state.mcmc.is_stalled and get_sweep_counts(problem, state).refine == "auto"
    # The emulator's error describes the sampled modes, and says nothing of one that may be missing.
    error = None if any(finding.code == "open" for finding in findings) else draws.error
    return Result(
        samples=take(to_parameters(state.ensemble.samples), given.initial, standard),
        names=list(problem.names),
        method=problem.method,
        verdict=compute_verdict(findings),
        error=None if error is None else math.hypot(error, diagnostics.get("inherited_error", 0.0)),
        findings=findings,
        converged=state.request is None and not is_stalled,
        warnings=list_warnings(findings),
        diagnostics=diagnostics | {"repeated_runs": state.repeat_count},
        history=list(state.history),
        evidence=evidence | estimate_evidence(problem, state),
        noise_samples=None if draws.unknowns is None else export(problem.likelihood.transform_unknowns(draws.unknowns)),
        noise_names=list(problem.likelihood.names),
        prior_samples=take(given.coordinates.to_parameters(given.initial), standard),
        y=export(data.y),
        noise_std=export(draws.noise_std),
        seed=problem.seed,
        domains=given.coordinates.domains,
        mode_labels=None if draws.modes is None else draws.modes.cpu().numpy(),
        _outputs=draws.outputs,
        _labels=problem.output_labels(state.output_names),
        _shape=data.shape,
        _groups=problem.likelihood.groups,
        _store=state.evaluations,
        _layout=problem.coordinates.layout,
        _hyperparameters=problem.coordinates.compute_hyperparameters(state.ensemble.samples),
        _marginals=MarginalDraws.from_coordinates(given.coordinates, given.initial, len(problem.names)),
        _prior_std=state.prior_output_std,
        _forecasts=draws.forecasts,
        _standard=standard,
        _gamma=_describe_likelihood(problem.target.add_scatter(state.ensemble.scatter).likelihood, draws),
        _unknowns=None if draws.unknowns is None else compute_median(draws.unknowns, 0),
        _tests=OutputTests.from_state(problem, state),
        _prior_groups=_list_prior_groups(problem),
    )


def _standardise_samples(problem: Problem, state: State) -> torch.Tensor | None:
    """The samples where the prior is standard normal, if they are enough to show slopes by every coordinate."""
    samples = (
        state.ensemble.samples
        if state.ensemble.draws is None or state.ensemble.draws.reduced is None
        else state.ensemble.draws.reduced
    )
    bare = isinstance(problem.coordinates, Unbounded)
    if samples.numel() > _MAX_STANDARDISED_VALUES or samples.shape[1] >= min(
        len(samples), problem.size if bare else math.inf
    ):
        return None
    if not bare:
        return samples
    scale = problem.target.prior_moments[1].clamp(min=torch.finfo(samples.dtype).tiny)
    return samples @ (compute_whitening(problem.initial / scale) / scale[:, None])


def _describe_likelihood(likelihood: BoundLikelihood, draws: Draws) -> dict[str, Any] | None:
    """Its description, if that and the draws' unknowns are enough to evaluate it."""
    return None if likelihood.names and draws.unknowns is None else likelihood.describe(fitted=True)


def _list_prior_groups(problem: Problem) -> list[int] | None:
    """The number of each parameter's independent group, with −1 for a constant."""
    prior = problem.coordinates
    if not isinstance(prior, LowRank) or len(prior.factors) < 2:
        return None
    numbers = dict(zip(prior.support_map.columns, prior.groups.tolist(), strict=True))
    return [numbers.get(column, -1) for column in range(len(problem.names))]


@isolate_arithmetic()
def load(
    path: str | os.PathLike[str],
    *,
    prior: Prior | PriorSamples | None = None,
    summary: Summary | None = None,
    flow: Flow | None = None,
    Gamma: object = None,
    emulator: object = None,
    device: str | torch.device = "cpu",
) -> Run | Result:
    """Read a saved `Run` or `Result`. Files hold no functions, so a run takes those of your own again here.

    Args:
        path: a file written by `Run.save`, `Result.save` or `fit(checkpoint=...)`. A checkpoint gives a `Run`.
        prior: the run's `Prior` or `PriorSamples`, if it had a transform or a log density of your own.
        summary, flow, Gamma, emulator: the run's own summary function, flow, `Likelihood` and emulator, if any.
        device: where the tensors are put.

    >>> faki.EKI(None, 1.0).start(faki.Prior({"a": stats.norm()}).sample(20), [1.0]).save("run.faki")
    >>> faki.load("run.faki").ask().shape
    (20, 1)
    """
    target_device = torch.device(device)
    content = archive.read(path, get_float64_device(target_device))
    if "result" in content:
        return restore_result(content["result"], Format.restore(content["array type"], target_device))
    stored = content["problem"]
    problem = rebuild_problem(
        stored,
        Format.restore(stored["array type"], target_device),
        prior,
        summary,
        Gamma,
        {"flow": flow, "emulator": emulator},
    )
    return Run(*checkpoint.resume_content(content, problem, path))
