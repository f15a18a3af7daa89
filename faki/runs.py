"""The model runs that a result keeps."""

from dataclasses import dataclass
from functools import cached_property

from faki.emulators.store import Store
from faki.labels.interop import attach_names
from faki.numerics.arrays import Array, Format


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Every model run of an inversion, after any that it reused. `len` gives their number, N.

    >>> members = faki.Prior({"a": stats.norm()}).sample(30, seed=0)
    >>> runs = faki.EKI(lambda x: 2 * x, 1.0, seed=0).fit(members, [1.0]).runs
    >>> np.allclose(runs.outputs, 2 * runs.parameters)
    True
    """

    _store: Store
    _format: Format
    _names: list[str] | None = None  # of the parameters
    _labels: list[str] | None = None  # of the outputs

    @cached_property
    def parameters(self) -> Array:
        """The (N, d) parameters at which the model was run."""
        return self._format.export(self._store.parameters)

    @cached_property
    def outputs(self) -> Array:
        """The (N, m + forecasts) outputs, with NaN where a run failed. They keep their names for `reuse=`."""
        return attach_names(self._format.adopt(self._store.gather_outputs()), self._labels)

    def __len__(self) -> int:
        return len(self._store)

    def __repr__(self) -> str:
        return f"Runs({len(self)} model runs)"
