"""What a run returns."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from faki.checkpoints import archive, schema
from faki.checks.protocol import Finding
from faki.emulators.store import Store
from faki.errors import InversionWarning
from faki.flows.periodic import unwrap_angles
from faki.kalman.ensemble import compute_moments
from faki.labels.interop import attach_names
from faki.labels.names import find_named_columns, format_names, group_entry_columns, make_indexed_names, suggest_match
from faki.models.evaluate import prepare_model
from faki.models.members import MemberModel
from faki.models.tasks import Round
from faki.numerics.arrays import Array, Format, to_tensor
from faki.numerics.backend import isolate_arithmetic
from faki.numerics.randomness import derive_seed
from faki.priors.samples import MarginalDraws
from faki.report.collect import ARRAYS, OutputTests, ReportData
from faki.report.forecasts import build_data_worth_table, build_forecast_table, build_sensitivity_table
from faki.report.outputs import infer_output_groups
from faki.report.table import Table
from faki.runs import Runs
from faki.state.ensemble import Forecasts, Outputs
from faki.state.history import Record


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The posterior samples and how they were reached. Arrays are of the kind that `prior_samples` was.

    Attributes:
        samples: the (draws, d) posterior samples, in your units.
        names: the d parameters' names.
        method: "FAKI", "EKI" if there was no flow, or "GEKI" if the model drew its own noise.
        verdict: "reliable" if the samples passed a test against the true model, "unreliable" if something points to a
            gross error, and otherwise "approximate".
        error: with an emulator, the estimated distance from the exact posterior, in the posterior sds of the worst
            parameter, less the part that comes from having few draws. None if the method has no estimate.
        findings: what the checks behind the verdict saw, gravest first.
        converged: whether the stopping rule was met before any cap. It does not say that the samples are right.
        warnings: the findings as sentences, except for tests that were passed.
        diagnostics: the figures that the checks measured.
        history: the records of the rounds of model runs, in order.
        evidence: log p(y) by estimator, with errors under names that end in "_error".
        noise_samples, noise_names: (draws, k) samples of the likelihood's unknowns, or None, and their k names.
        prior_samples: the (J, d) members that the run began with.
        y, noise_std: the (m,) data, flattened, and the (m,) sds of their noise, with NaN for any that were left out.
        seed: the seed that was given or drawn.
        domains: if known, a dict for each parameter with the keys "low", "high", "periodic" and "discrete".
        mode_labels: the (draws,) number of each sample's mode, as a NumPy array, or None unless several were found.

    >>> members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(50, seed=0)
    >>> result = faki.EKI(lambda x: x, 0.02**2, seed=0).fit(members, [0.5, 1.0])
    >>> result.verdict, result.mean.round(1), result.predict(lambda x: x[:, :1] * [1, 2, 3]).shape
    ('approximate', array([0.5, 1. ]), (50, 3))
    """

    samples: Array
    names: list[str]
    method: str
    verdict: str
    findings: list[Finding]
    converged: bool
    warnings: list[str]
    diagnostics: dict[str, Any]
    history: list[Record]
    evidence: dict[str, float]
    noise_samples: Array | None
    noise_names: list[str]
    prior_samples: Array
    y: Array
    noise_std: Array
    seed: int
    domains: list[dict[str, Any]] | None = None
    mode_labels: np.ndarray | None = None
    error: float | None = None
    _outputs: Outputs
    _labels: list[str] | None = None  # of y and the forecasts
    _shape: tuple[int, ...] | None = None  # of y as it was given
    _groups: list[str] | None = None  # of the noise
    _store: Store | None = None
    _layout: dict[str, dict[str, Any]] | None = None  # of the prior's fields, as in `Coordinates.layout`
    _hyperparameters: dict[str, torch.Tensor] | None = None
    _marginals: MarginalDraws | None = None  # of the prior
    _prior_std: torch.Tensor | None = None  # of the outputs
    _forecasts: Forecasts | None = None
    _standard: torch.Tensor | None = None  # the samples, or all that the data inform, where the prior is N(0, I)
    _gamma: dict[str, Any] | None = None  # as `BoundLikelihood.describe` gives it, unless it is the user's own
    _unknowns: torch.Tensor | None = None  # the medians of the likelihood's, in its coordinates
    _tests: OutputTests | None = None
    _prior_groups: list[int] | None = None

    __iter__ = None  # or `__getitem__` would make a result look like a sequence

    @isolate_arithmetic()
    def __getitem__(self, name: str) -> Array:
        """A copy of the draws of one entry of the prior, one output or array of outputs, or another unknown.

        Args:
            name: such as "k", "k[3,4]" or "k.mean". A parameter goes before an output of the same name.

        Returns:
            (draws,) or (draws, *shape) values, with NaN in the inactive cells of a field's mask.

        >>> members = faki.Prior({"k": stats.norm(np.zeros((2, 3))), "rate": stats.norm()}).sample(50, seed=0)
        >>> result = faki.EKI(lambda x: x[:, :2], 1.0, seed=0).fit(members, [0.5, 1.0])
        >>> result["k"].shape, result["rate"].shape, result["y"].shape
        ((50, 2, 3), (50,), (50, 2))
        """
        if not isinstance(name, str):
            raise TypeError(f"A result is indexed by name, not by {name!r}. Its rows are in result.samples.")
        if (columns := find_named_columns(name, self.names)) is not None:
            values = self.samples[:, columns.ravel().tolist()]
            mask = (self._layout or {}).get(name, {}).get("mask")
            if mask is not None:
                active = to_tensor(values, "samples", copy=False)
                cells = active.new_full((len(active), *mask.shape), torch.nan)
                cells[:, mask.to(cells.device)] = active.flatten(1)
                return self._format.adopt(cells)
        elif (columns := find_named_columns(name, self.output_names)) is not None:
            outputs = self._outputs.values(columns=torch.from_numpy(columns.ravel()))
            if outputs is None:
                raise KeyError(f"This result holds no draws of the output {name!r}; predict(model) runs them.")
            values = self._format.adopt(outputs)
        elif (columns := find_named_columns(name, self.noise_names)) is not None and self.noise_samples is not None:
            values = self.noise_samples[:, columns.ravel().tolist()]
        elif (columns := find_named_columns(name, list(hyperparameters := self._hyperparameters or {}))) is not None:
            values = self._format.adopt(torch.stack([*hyperparameters.values()], dim=1)[:, columns.ravel().tolist()])
        else:
            known = list(group_entry_columns([*self.names, *self.output_names, *self.noise_names, *hyperparameters]))
            hint = suggest_match(name.partition("[")[0], known) or f"; it has {format_names(known)}"
            raise KeyError(f"This result has no parameter or output named {name!r}{hint}")
        return values.reshape(len(values), *columns.shape)

    def __contains__(self, name: object) -> bool:
        groups = (self.names, self.output_names, self.noise_names, list(self.hyperparameters))
        return isinstance(name, str) and any(find_named_columns(name, names) is not None for names in groups)

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """The (draws,) samples of each hyperparameter of a `Field` that has a distribution, such as "k.mean"."""
        return {name: self._format.export(values) for name, values in (self._hyperparameters or {}).items()}

    @cached_property
    def mean(self) -> Array:
        """The (d,) posterior mean."""
        return self._format.export(self._unwrapped_samples.mean(0))

    @cached_property
    def std(self) -> Array:
        """The (d,) posterior standard deviations."""
        return self._format.export(compute_moments(self._unwrapped_samples)[1])

    @cached_property
    def cov(self) -> Array:
        """The (d, d) covariance, made on first use."""
        return self._format.export(torch.atleast_2d(self._unwrapped_samples.T.cov()))

    @property
    def members(self) -> int:
        """J, the number of members in the ensemble."""
        return len(self.prior_samples)

    @property
    def modes(self) -> list[float]:
        """The weight of each mode that was found, heaviest first."""
        return [1.0] if self.mode_labels is None else (np.bincount(self.mode_labels) / len(self.mode_labels)).tolist()

    @cached_property
    @isolate_arithmetic()
    def outputs(self) -> Array | None:
        """The (draws, m + forecasts) outputs that belong to `samples`; None until the Kalman steps have ended."""
        values = self._outputs.values()
        return None if values is None else self._format.export(values)

    @property
    def output_source(self) -> str:
        """ "model" if `outputs` were run, "kalman" or "emulator" if they were inferred, "earlier" if there are none."""
        return self._outputs.source

    @cached_property
    def output_names(self) -> list[str]:
        """The names of y, or y[0], y[1], … if it has none, and then those of the forecasts."""
        return self._labels or make_indexed_names("y", self._shape or len(self.y))

    @cached_property
    def output_groups(self) -> list[str] | None:
        """A label for each observation: its key or column, its noise group, or its row in a matrix."""
        return infer_output_groups(self.output_names[: len(self.y)], self._shape, self._groups)

    @cached_property
    @isolate_arithmetic()
    def prediction_mean(self) -> Array:
        """The (m + forecasts,) posterior mean of the model's outputs."""
        return self._format.export(self._outputs.moments[0])

    @cached_property
    @isolate_arithmetic()
    def prediction_std(self) -> Array:
        """The (m + forecasts,) posterior standard deviations of the model's outputs, without the noise of Gamma."""
        return self._format.export(self._outputs.moments[1])

    @cached_property
    @isolate_arithmetic()
    def forecasts(self) -> Table:
        """A row for each output that has no data.

        The columns are `name`, `mean`, `sd`, `5%`, `50%`, `95%`, `prior_sd`, `error` (as `result.error`, or NaN),
        `source` ("run", "emulated" or "earlier") and `defined`, the share of the samples that have a value.
        """
        return build_forecast_table(ReportData(self))

    @cached_property
    def runs(self) -> Runs | None:
        """Every model run, for an emulator's `reuse=`. Without an emulator, None once they would pass 80 MB."""
        return None if self._store is None else Runs(self._store, self._format, self.names, self._labels)

    @property
    def betas(self) -> list[float]:
        """The inverse temperatures of the Kalman steps, from 0."""
        return [0.0, *(record.beta for record in self.history if record.kind == "kalman")]

    @property
    def n_iterations(self) -> int:
        """The number of Kalman steps."""
        return len(self.betas) - 1

    @property
    def n_evaluations(self) -> int:
        """The number of members that were run, with the failed ones and the repeats that checked a checkpoint."""
        return sum(record.evaluations for record in self.history) + self.diagnostics.get("repeated_runs", 0)

    @property
    def log_evidence(self) -> float | None:
        """log p(y) from the emulator, or else the Kalman steps' direct estimate, which needs a known Gamma."""
        return self.evidence.get("emulator", self.evidence.get("direct"))

    def predict(self, model: Callable[..., Any]) -> Any:
        """Run any batched `model` on the (draws, d) samples, without autograd, and return its outputs unconverted."""
        if not callable(model):
            raise TypeError(f"predict takes a model, a function of (draws, d) parameters, not {type(model).__name__}.")
        copy_samples = partial(self._format.export, to_tensor(self.samples, "samples", copy=False))
        prepared, samples, seed = prepare_model(model), copy_samples(), derive_seed(self.seed, "predict")
        if not isinstance(prepared, MemberModel):
            return prepared.run_batch(samples, seed, copy_samples)
        number = 1 + max((record.round for record in self.history), default=-1)
        round_ = Round(number, seed, self.names, integers=list_integer_parameters(self.names, self.domains))
        outputs, failures, names = prepared.evaluate(samples, round_)
        if failures:
            message = f"{len(failures)} of {len(samples)} samples failed, and have NaN outputs. The first was sample"
            warnings.warn(f"{message} {min(failures)}: {failures[min(failures)]}", InversionWarning, stacklevel=2)
        return attach_names(outputs, names)

    @isolate_arithmetic()
    def sensitivity(self, output: str) -> Table:
        """The share of one output's posterior variance that each entry of the prior explains. It costs no model run.

        Args:
            output: the name of one output, or of one parameter.

        Returns:
            A table of `name`; `first`, the share that would go if that entry were known; and `total`, the share that
            would stay if all the others were. Among correlated entries either may be the larger.

        >>> members = faki.Prior({"a": stats.norm(), "b": stats.norm()}).sample(2000, seed=0)
        >>> result = faki.EKI(lambda x: x @ [[1, 1], [0, 1]], 0.25, seed=0).fit(members, [1.0, np.nan])
        >>> result.sensitivity("y[1]")["total"].round(1)
        array([0.2, 0.8])
        """
        return build_sensitivity_table(ReportData(self), output)

    @isolate_arithmetic()
    def data_worth(self, forecast: str, sd: float | Mapping[str, float] | None = None) -> Table:
        """The sd that a forecast would have with one observation less or more, if the model were linear.

        Args:
            forecast: the name of one output, or of one parameter.
            sd: the noise of a new measurement, or a dict of it by the names of outputs. By default it is the median
                noise of the observations of the same name, as `flow[0]` is for `flow[9]`, or else of all of them.

        Returns:
            A table of `name`, `observed` and `sd`: without each observation and each of `output_groups`, and then with
            each output that has no data.

        >>> members = faki.Prior({"a": stats.norm()}).sample(2000, seed=0)
        >>> result = faki.EKI(lambda x: x * [1, 1], 1.0, seed=0).fit(members, [1.0, np.nan])
        >>> result.data_worth("y[1]")["sd"].round(1)
        array([1. , 0.6])
        """
        return build_data_worth_table(ReportData(self), forecast, sd)

    @isolate_arithmetic()
    def summary(self) -> str:
        """The verdict, a table of the parameters, the run's cost and its warnings."""
        from faki.report.summary import summarise

        return summarise(ReportData(self))

    @isolate_arithmetic()
    def plot(
        self,
        kind: str = "corner",
        parameters: Sequence[str | int] | None = None,
        *,
        axis: Array | None = None,
        groups: Sequence[object] | None = None,
        sd: float | Mapping[str, float] | None = None,
    ) -> Any:
        """Draw a matplotlib figure, and return it.

        Args:
            kind: "corner", "prior" (against the posterior), "field" (maps), "fit" (to the data), "history",
                "sensitivity" or "data_worth".
            parameters: for "corner" and "prior", the names or column numbers of the parameters to show.
                For "field", the names of the entries. For the last two, the name of the forecast.
            axis, groups: for "fit", each output's place, such as its time, and the label of its panel.
            sd: for "data_worth", the noise of new measurements, as in `data_worth`.
        """
        from faki.report.plots import plot

        return plot(ReportData(self), kind, parameters, axis=axis, groups=groups, sd=sd)

    @isolate_arithmetic()
    def write_report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        axis: Array | None = None,
        groups: Sequence[object] | None = None,
        forecasts: Sequence[str] | None = None,
    ) -> None:
        """Write the self-contained HTML page of `faki report`. It costs no model run.

        Args:
            path: the file to write. An earlier page is replaced, but a saved run or result is not.
            title: the page's heading; by default it has the file's name.
            axis, groups: the layout of the plot of the fit, as in `plot`.
            forecasts: the names of those whose sensitivities and data worth are drawn; by default up to three.
        """
        from faki.report.page import write_page

        write_page(ReportData(self), path, title, axis=axis, groups=groups, explained=forecasts)

    @isolate_arithmetic()
    def to_arviz(self) -> Any:
        """The result for ArviZ; needs the `arviz` extra."""
        from faki.report.arviz import to_arviz

        return to_arviz(ReportData(self))

    @isolate_arithmetic()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to the file `path`, which `faki.load` reads."""
        content = {name: getattr(self, attribute) for name, attribute in schema.RESULT_ATTRIBUTES.items()}
        content |= {name: to_tensor(content[name], name, copy=False) for name in ARRAYS if content[name] is not None}
        content["mode_labels"] = None if self.mode_labels is None else torch.from_numpy(self.mode_labels)
        archive.check_replaceable(path)
        archive.write(path, {"result": content, "array type": self._format.describe()})

    def __repr__(self) -> str:
        count, size = self.samples.shape
        return (
            f"Result({self.method}, {self.verdict}: {count} samples, {size} parameters, {self.n_evaluations} model "
            f"runs, {'converged' if self.converged else 'not converged'}, warnings: {len(self.warnings)})"
        )

    @property
    def _unwrapped_samples(self) -> torch.Tensor:
        """The samples with each angle in one piece, without which the mean of 1° and 359° is 180°."""
        angles = {column: domain for column, domain in enumerate(self.domains or ()) if domain["periodic"]}
        samples = to_tensor(self.samples, "samples", copy=bool(angles))
        for column, domain in angles.items():
            samples[:, column] = unwrap_angles(samples[:, column], domain["low"], domain["high"])
        return samples

    @property
    def _format(self) -> Format:
        return Format.of(self.samples)


def list_integer_parameters(names: list[str], domains: list[dict[str, Any]] | None) -> list[str]:
    pairs = zip(names, domains or (), strict=False)
    return [name for name, domain in pairs if domain["discrete"] and domain.get("whole", True)]


def restore_result(stored: dict[str, Any], kind: Format) -> Result:
    """The inverse of `Result.save`."""
    content = schema.decode_fields(stored, schema.RESULT_ATTRIBUTES)
    content |= {name: kind.export(content[name]) for name in ARRAYS if content[name] is not None}
    if content.get("mode_labels") is not None:
        content["mode_labels"] = content["mode_labels"].cpu().numpy()
    return Result(**content)
