"""FAKI, EKI and GEKI: settings for the one loop, and `fit`, which drives it.

FAKI is due to Grumitt, Karamanis and Seljak (2023), EKI to Iglesias, Law and Stuart (2013), and GEKI to Duffield and
Singh (2022). Adaptive steps follow Iglesias, Park and Tretyakov (2018); equal ones are ES-MDA (Emerick and Reynolds,
2013).
"""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Literal

from faki.checkpoints import checkpoint as checkpoints
from faki.errors import ModelError
from faki.flows import Flow
from faki.labels.interop import attach_names
from faki.loop.correction import get_active_problem
from faki.loop.inputs import build_problem
from faki.loop.model_check import ChangedModelError, ModelCheck, create_model_check
from faki.loop.reading import merge_remarks
from faki.loop.reuse import EarlierRuns, read_reused_runs
from faki.loop.run_table import read_runs_from_frame, read_runs_from_table
from faki.loop.state import State
from faki.loop.step import create_state
from faki.models import journal
from faki.models.evaluate import PreparedModel, evaluate, prepare_model
from faki.models.tasks import Round
from faki.numerics.arrays import Array
from faki.numerics.backend import isolate_arithmetic
from faki.priors import PriorSamples
from faki.report.progress import Progress
from faki.result import Result, Runs, list_integer_parameters
from faki.run import Run
from faki.state.problem import Problem, Summary
from faki.state.settings import Settings
from faki.storage.table_layout import Table, read_table
from faki.storage.workbooks import is_table_file

Model = Callable[..., Array]


@dataclass(eq=False, repr=False)
class FAKI(Settings):
    """Flow annealed Kalman inversion: `FAKI(forward, Gamma).fit(prior_samples, y)`.

    Each step runs the model on J members, fits a flow under which they look Gaussian, and makes a Kalman update in its
    latent space. The steps raise the power of the likelihood, the inverse temperature, from 0 to 1.

    Args:
        forward: maps (J, d) parameters to (J, m) outputs; see `map_batches`, `per_member` and `command` for other
            models. It runs without autograd, and on halves of a batch that does not fit in memory. If it has a
            parameter named `rng`, it gets a seeded generator. May be None if you call `start` and drive the run.
        Gamma: the noise: a variance, (m,) variances, an (m, m) covariance, `BlockDiagonal`, `LowRankPlusDiagonal`,
            `UnknownNoise`, one of `faki.likelihoods`, a `Likelihood`, `InternalVariability` if the scatter of `forward`
            is itself the noise, or None if `forward` draws its own.
        flow: "maf" (a polynomial flow), "neural" (the same, followed by neural layers), "nflows" (the paper's neural
            flow alone), "identity", a `faki.flows.MAF`, an nflows transform or a `faki.flows.Flow`.
        shifter: "stochastic", "square_root", "adjustment", or "auto": stochastic in the steps where the model is
            nonlinear over the members, and square root in the others.
        ess: the effective sample size, as a share of J, that sets each step. Larger means more, smaller steps.
        schedule: fixed steps instead: a number of equal ones (ES-MDA), or the inverse temperatures. "budget"
            plans the steps to reach the posterior within `max_evaluations`.
        stop: "posterior", or "consensus" or "discrepancy" to optimise.
        threshold: the share of each prior variance that ends "consensus", or the chi-square that ends "discrepancy".
        moves: Metropolis sweeps after every Kalman step. Each costs J model runs. They need the prior's density.
        refine: Metropolis sweeps at the end, or "auto" for as many as the ensemble needs to settle.
        emulator: "auto" learns the model from its runs, J a round, and samples the posterior on what it has learnt.
            It needs the prior's density. An object with the emulator protocol takes the place of faki's own.
        correction: "auto" removes the bias of Kalman steps: it fits an emulator to their runs, samples the posterior
            on it, and validates that on the true model, in at most as many runs again. None leaves the Kalman members.
            The default is "auto", but None for `EKI`, `GEKI`, a `schedule`, another `stop`, or the flows "nflows" and
            "identity".
        tolerance: with an emulator or a correction, the run ends once `result.error` is within so many posterior sds,
            and predictions made by running the model on the samples are as accurate.
        draws: the rows of `result.samples`. None means J, or with `emulator` 4,000 or as many as fit in 400 MB.
        evidence: further estimators of the evidence, from "unbiased", "path" and "importance".
        localisation: "adaptive", a `DistanceLocalisation` or a (d, m) matrix of weights, which may be sparse or
            labelled. It is for far more parameters than members.
        inflation: multiplies the members' deviations from their mean after each step.
        max_iterations: cap on Kalman steps; None means 300, or the length of a longer schedule.
        max_evaluations: cap on model runs. With an emulator and `reuse`, it may be 0.
        max_failures: the share of a round's members that may fail without a `ModelError`.
        seed: None draws one, which the result records.
        device: where the flow and the update run, if not where `prior_samples` is.
        progress: whether to show a bar; None shows one on a terminal or in a notebook.

    >>> members = faki.Prior({"a": stats.norm(0, 1)}).sample(50, seed=0)
    >>> faki.FAKI(lambda x: 2 * x, 0.05**2, seed=0).fit(members, [1.0]).mean.round(1)
    array([0.5])
    """

    forward: Model | None
    Gamma: object

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.forward is not None and not callable(self.forward):
            raise TypeError(f"The model must be a function of (J, d) parameters, not {type(self.forward).__name__}.")

    @isolate_arithmetic()
    def start(
        self,
        prior_samples: Array | PriorSamples,
        y: Array,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        reuse: object = None,
    ) -> Run:
        """Begin a `Run` to drive with `ask` and `tell`. `prior_samples`, `y` and `reuse` are as for `fit`.

        If the file `checkpoint` exists, the run saved there is resumed. Nothing is written until you call `Run.save`.
        """
        # A checked copy, so that editing this object neither escapes the checks nor changes a run under way.
        settings = Settings(**{setting.name: getattr(self, setting.name) for setting in fields(Settings)})
        problem = build_problem(settings, self.Gamma, self._summary(), prior_samples, y)
        if checkpoint is not None and Path(checkpoint).exists():
            return Run(*checkpoints.resume(checkpoint, problem))
        if reuse is None and settings.max_evaluations == 0:
            raise ValueError("max_evaluations=0 leaves the emulator nothing to learn from. Give earlier runs as reuse.")
        if reuse is None:
            return Run(problem, create_state(problem))
        runs, names = read_reused_runs(problem, _read_earlier_runs(problem, reuse))
        # With the seed that made those runs, a random model would only draw their noise again.
        problem = replace(problem, salt=problem.salt + len(runs))
        return Run(problem, create_state(problem, runs, names))

    def fit(
        self,
        prior_samples: Array | PriorSamples,
        y: Array,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        reuse: object = None,
    ) -> Result:
        """Run the model until the stopping rule is met or a cap is reached, and return the `Result`.

        Args:
            prior_samples: (J, d) draws from the prior, best made by `Prior.sample`. If they are tensors, the model and
                the result get tensors too.
            y: the (m,) data, or a matrix, with NaN for a missing value. A dict, Series, DataFrame or xarray also
                names them, and they may have units.
            checkpoint: a file that keeps the progress, so that the same call resumes after an interruption. It then
                repeats one stored run, to check that the model has not changed.
            reuse: earlier runs of the same model, for an emulator: a result, a run, the file of either, a pair of
                (N, d) parameters and (N, m) outputs, or a DataFrame or CSV file with a column for each of those.
                They may lack the newest outputs.

        Raises:
            ModelError: if more than `max_failures` of a round's members fail, if timeouts would cut the posterior, or
                if the model no longer gives the checkpoint's outputs.
        """
        return self._run_to_end(prior_samples, y, checkpoint, reuse)._result(last=True)

    def _run_to_end(
        self,
        prior_samples: Array | PriorSamples,
        y: Array,
        checkpoint: str | os.PathLike[str] | None,
        reuse: object,
        after_round: Callable[[Run], None] = lambda run: None,
    ) -> Run:
        if self.forward is None:
            raise TypeError("fit needs a model. Without one, call start and drive the run with ask and tell.")
        path = None if checkpoint is None else Path(checkpoint)
        with nullcontext() if path is None else checkpoints.lock_checkpoint(path):
            run = self.start(prior_samples, y, checkpoint=path, reuse=reuse)
            commit = None if path is None else checkpoints.create_committer(path, run._problem)
            model, check = prepare_model(self.forward), None
            if path is not None and path.exists():
                check = create_model_check(
                    run._problem, run._state, model, _build_round(run, path), run._get_parameters
                )
            elif path is not None and commit is not None:
                journal.clear_journal(
                    journal.get_journal_directory(path)
                )  # a deleted checkpoint's runs may be another model's
                commit(run._state)  # an unseeded run must find its seed again
            if check and run.done:
                check.verify()
                run._state = replace(run._state, repeat_count=run._state.repeat_count + check.run_count)
            with Progress(self.progress, run._problem.method) as progress:
                while not run.done:
                    _run_round(run, model, path, commit, progress, check)
                    check = None
                    after_round(run)
        return run

    def __repr__(self) -> str:
        return f"{type(self).__name__}(flow={self.flow!r}, shifter={self.shifter!r}, stop={self.stop!r})"

    def _summary(self) -> Summary | None:
        return None


@dataclass(eq=False, repr=False)
class EKI(FAKI):
    """Ensemble Kalman inversion: `FAKI`, with all its arguments, but with no flow unless you ask for one.

    >>> members = faki.Prior({"a": stats.norm(0, 1)}).sample(50, seed=0)
    >>> faki.EKI(lambda x: 2 * x, 0.05**2, schedule=4, seed=0).fit(members, [1.0]).betas
    [0.0, 0.25, 0.5, 0.75, 1.0]
    """

    flow: str | Flow = field(default="identity", kw_only=True)
    correction: Literal["auto", "default"] | None = field(default=None, kw_only=True)


@dataclass(eq=False, repr=False)
class GEKI(FAKI):
    """Generalised EKI, for a simulator that draws its own noise: `FAKI` with no `Gamma` and the identity flow.

    Args:
        simulator: maps (J, d) parameters to J simulated data sets, each shaped like `y`. If it has a parameter named
            `rng`, it gets a seeded generator. The keyword arguments are those of `FAKI`.
        summary: maps n data sets to (n, m) statistics. It is applied to the simulations and to `y`.

    >>> members = faki.Prior({"mean": stats.norm(0, 3)}).sample(100, seed=0)
    >>> inversion = faki.GEKI(lambda x, rng: rng.normal(x, 1, (len(x), 50)), lambda data: data.mean(1)[:, None], seed=0)
    >>> inversion.fit(members, np.linspace(0, 4, 50)).mean.round()
    array([2.])
    """

    forward: Model | None = field(init=False)
    Gamma: None = field(init=False, default=None)
    simulator: Model | None
    summary: Summary | None = None
    flow: str | Flow = field(default="identity", kw_only=True)
    correction: Literal["auto", "default"] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.forward = self.simulator
        super().__post_init__()
        if self.summary is not None and not callable(self.summary):
            raise TypeError("summary must be a function of a batch of data sets. GEKI takes no Gamma.")

    def _summary(self) -> Summary | None:
        return self.summary


def _read_earlier_runs(problem: Problem, reuse: object) -> EarlierRuns:
    if isinstance(reuse, str | os.PathLike) and is_table_file(Path(reuse)):
        reuse = read_table(Path(reuse), problem.names[0], known_names=[*problem.names, *(problem.data.labels or ())])
    if isinstance(reuse, str | os.PathLike):
        return checkpoints.read_earlier_runs(reuse)
    if isinstance(reuse, Table):
        return read_runs_from_table(problem, reuse)
    if hasattr(reuse, "columns"):
        return read_runs_from_frame(problem, reuse)
    if isinstance(reuse, Run):
        return EarlierRuns.from_store(
            reuse._state.evaluations,
            reuse.names,
            reuse._state.output_names or reuse._problem.data.labels,
            reuse._problem.data.shape,
        )
    if isinstance(reuse, Result):
        return EarlierRuns.from_store(reuse._store, reuse.names, reuse._labels, reuse._shape)
    if isinstance(reuse, Runs):
        return EarlierRuns.from_store(reuse._store, reuse._names, reuse._labels)
    if isinstance(reuse, tuple | list) and len(reuse) == 2:
        return EarlierRuns(*reuse)
    raise TypeError(
        "reuse takes a Result, a Run, the file of one, a table of runs as a DataFrame or a CSV file, or a "
        f"(parameters, outputs) pair, not {type(reuse).__name__}."
    )


def _build_round(run: Run, path: Path | None) -> Round:
    problem, kind = run._problem, run._state.pending_kind
    return Round(
        run.round,
        problem.derive_model_seed(run.round),
        problem.names,
        None if path is None else journal.get_journal_directory(path),
        shape=problem.raw.shape,
        observed=problem.raw.labels or (),
        units=problem.raw.units,
        integers=list_integer_parameters(problem.names, problem.coordinates.domains),
        width=problem.size if kind in ("search", "forecast") else None,
        max_failures=1.0 if kind == "search" else get_active_problem(problem, run._state).settings.max_failures,
        has_probes=kind == "search" or run._state.correction is not None,
        copy_members=run.ask,
    )


def _run_round(
    run: Run,
    forward: PreparedModel,
    path: Path | None,
    commit: Callable[[State], None] | None,
    progress: Progress,
    check: ModelCheck | None,
) -> None:
    progress.start_round(run.round, run.beta, run._state.pending_kind)
    round_ = replace(
        _build_round(run, path), progress=progress.update_count, repeat=check.create_repeat() if check else None
    )
    try:
        evaluation = evaluate(forward, run.ask(), round_)
        run.tell(attach_names(evaluation.outputs, evaluation.names), evaluation.failures)
    except Exception as error:
        if round_.journal is not None and isinstance(error, ChangedModelError):
            journal.clear_journal(round_.journal)  # it may hold runs of both models
        elif round_.journal is not None and isinstance(error, ModelError | TypeError | ValueError):
            journal.remove_failures(round_.journal, getattr(error, "members", ()))
        raise
    repeat_count = run._state.repeat_count + (check.run_count if check else 0)
    run._state = replace(
        run._state, remarks=merge_remarks(run._state.remarks, round_.remarks), repeat_count=repeat_count
    )
    if commit is not None and round_.journal is not None:
        commit(run._state)
        journal.clear_journal(round_.journal)
    progress.update_status(run.beta, run._state.history[-1].emulator_error)
