"""The interface of an emulator."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Training:
    """The N model runs that `Emulator.fit` learns from, the best fitting first. `Emulator` has an example.

    Attributes:
        inputs: the (N, d) parameters, in coordinates where the prior is about standard normal.
        targets: the (N, r) principal components of the outputs, in sds of the noise.
        remoteness: the (N,) noise sds by which each run fits worse than the best. Remote runs matter less.
        periodic: the columns u of `inputs` that are angles: the normal distribution function Φ(u) goes once round.
        recent: the (N,) mask of the runs from the latest rounds, which lie about where the next ones will.
    """

    inputs: Tensor
    targets: Tensor
    remoteness: Tensor
    periodic: tuple[int, ...] = ()
    recent: Tensor | None = None

    def select_recent_first(self, max_count: int) -> tuple[Tensor, slice, Tensor]:
        """The n ≤ `max_count` rows of the recent runs and then of the best others, the slice of the recent ones among
        them, and (n,) relative noise variances, by which a remote run need not be learnt well."""
        is_recent = self.remoteness >= 0 if self.recent is None else self.recent
        rows = (~is_recent).argsort(stable=True)[:max_count]
        recent, misfits = slice(int(is_recent[rows].sum())), self.remoteness[rows].square() + self.targets.shape[1]
        return rows, recent, (misfits / misfits[recent].median()).clamp(1, 1e8).square()


class FittedEmulator(Protocol):
    """What `Emulator.fit` returns: a cheap surrogate of the model. `Emulator` has an example."""

    @property
    def memory(self) -> Any:
        """Tensors and JSON values that the next fit gets as `previous`, from a checkpoint too."""

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The (n, r) targets at (n, d) `inputs`, and their (n,) error variances up to a factor: ones, if unknown.

        The targets should be differentiable by autograd, or sampling is slower in many dimensions. Two further
        methods are used if they exist: `mean(inputs)` for the targets alone, and `slopes(inputs)` for the targets and
        their (n, d, r) derivatives.
        """

    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Indices of training runs, their (k, r) errors when they were left out, and those errors' variances."""


@runtime_checkable
class Emulator(Protocol):
    """A way to learn the model's outputs from its runs. Pass any object with this `fit` as `emulator=`.

    >>> from faki.emulators.emulator import Training
    >>> class Linear:  # a fit by least squares, which also serves as the FittedEmulator
    ...     memory = None
    ...     def fit(self, training, previous, generator):
    ...         fitted, x = Linear(), torch.nn.functional.pad(training.inputs, (1, 0), value=1.0)
    ...         fitted.weights, free = x.pinverse() @ training.targets, 1 - (x * x.pinverse().T).sum(1)
    ...         fitted.errors = (training.targets - x @ fitted.weights) / free[:, None]
    ...         return fitted
    ...     def predict(self, inputs):
    ...         return self.weights[0] + inputs @ self.weights[1:], inputs.new_ones(len(inputs))
    ...     def held_out(self):
    ...         return torch.arange(len(self.errors)), self.errors, self.errors.new_ones(len(self.errors))
    >>> x = torch.arange(4.0).double()[:, None]
    >>> Linear().fit(Training(x, 2 * x, x[:, 0]), None, torch.Generator()).predict(x)[0].round().int().tolist()
    [[0], [2], [4], [6]]
    """

    def fit(self, training: Training, previous: Any, generator: torch.Generator) -> FittedEmulator:
        """Learn the targets from the inputs, as a pure function of the arguments.

        Args:
            training: the runs. Their principal components change from one fit to the next, in number too.
            previous: the last fit's `memory`, or None.
            generator: the source of any random numbers.
        """
