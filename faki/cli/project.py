"""A project: one TOML file and the files that it names, and `run.json`, the record of what its run began with.

Reading one loads neither torch nor SciPy.
"""

import hashlib
import secrets
from itertools import compress
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, Field, PositiveFloat, PositiveInt, ValidationError

from faki.cli.locations import Locations
from faki.cli.model import read_model
from faki.cli.observations import Observations, read_noise
from faki.cli.prior import Parameters, PestPrior, PriorDraws, read_prior
from faki.cli.project_file import Schema, Section, Strings, check_names
from faki.numerics.limits import check_memory
from faki.storage.text import FileError, read_text, write_text

MAX_FORMAT = 1
MAX_COUNT = 1_000_000  # members, draws, or steps of a schedule
MAX_VALUES = 500_000_000  # members times parameters, or times observations

_SampleCount = Annotated[int, Field(ge=2, le=MAX_COUNT)]
_NonNegativeInt64 = Annotated[int, Field(ge=0, lt=2**63)]
# The keywords of `FAKI`, which checks how they combine.
SETTINGS: Schema = {
    "flow": Literal["maf", "neural", "nflows", "identity"],
    "shifter": Literal["auto", "stochastic", "square_root", "adjustment"],
    "stop": Literal["posterior", "consensus", "discrepancy"],
    "localisation": Literal["adaptive"] | dict,
    "emulator": Literal["auto"],
    "correction": Annotated[Literal["auto", "none"], AfterValidator(lambda text: None if text == "none" else text)],
    "draws": _SampleCount,
    "refine": Literal["auto"] | _NonNegativeInt64,
    "moves": _NonNegativeInt64,
    "evidence": Strings,
    "ess": Annotated[float, Field(gt=0, lt=1)],
    "schedule": Literal["budget"] | Annotated[int, Field(ge=1, le=MAX_COUNT)] | list[float],
    "threshold": PositiveFloat,
    "tolerance": PositiveFloat,
    "inflation": PositiveFloat,
    "max_iterations": PositiveInt,
    "max_evaluations": _NonNegativeInt64,
    "max_failures": float,
    "seed": _NonNegativeInt64,
    "device": str,
    "progress": bool,
}
_TABLES = ("parameters", "prior", "observations", "noise", "model", "cluster", "settings", "files")


class Project:
    """`settings` are keyword arguments of `FAKI`, and `model` is None for a project that only uses ask and tell."""

    def __init__(self, path: Path) -> None:
        self.locations = Locations.find(path)
        self.root = root = Section.read(self.locations.project)
        if (root.validate_key("format", PositiveInt) or MAX_FORMAT) > MAX_FORMAT:
            raise root.make_error("format", f"is newer than the {MAX_FORMAT} that this version reads: upgrade faki")
        root.validate({"format": int, **dict.fromkeys(_TABLES, dict)}, ["observations"])
        self.prior = read_prior(root)
        self.observations = Observations(root.get_section("observations"))
        self.noise = read_noise(root.get_section("noise"), self.observations)
        cluster = root.get_section("cluster") if "cluster" in root.values else None
        self.model = (
            read_model(root.get_section("model"), cluster, self.observations) if "model" in root.values else None
        )
        self.case = self.prior.case if isinstance(self.prior, PestPrior) else self.model.case if self.model else None
        section = root.get_section("settings")
        self.settings = section.validate({"members": _SampleCount, "reuse": str | list[dict], **SETTINGS})
        self.members = self._count_members(section, self.settings.pop("members", None))
        self.names = self.prior.names
        check_names(self.names, lambda _, cause: root.make_error(None, f"the parameters cannot be used: {cause}"))
        self.reuse = self._resolve_reuse(section) if self.settings.pop("reuse", None) else None
        if isinstance(self.settings.get("localisation"), dict):
            self.settings["localisation"] = self._read_localisation(section.get_section("localisation"))

    def _count_members(self, section: Section, given_count: int | None) -> int:
        """Return the members of a round, after checking that they fit the limits."""
        dimension = self.prior.dimension if isinstance(self.prior, Parameters) else len(self.prior.names)
        draw_count = len(self.prior.values) if isinstance(self.prior, PriorDraws) else 0
        count = given_count or draw_count or min(max(100, 10 * dimension), 1000)
        if count > draw_count > 0:
            raise section.make_error("members", f"is {count}, but the file of prior draws has {draw_count} rows")
        if count * max(dimension, len(self.observations.names)) > MAX_VALUES:
            raise section.make_error("members", f"times the parameters or the observations is above {MAX_VALUES:,}")
        check_memory(f"{count} members of {dimension:,} parameters", count * dimension * 3 // 2)  # three copies
        return count

    def _read_localisation(self, section: Section) -> Any:
        """Return the sparse (d, m) weights. The group of k[0] is k, and a missing observation needs no weight."""
        from scipy import sparse

        from faki.pest.matrices import read_localiser

        section.validate({"file": str}, ["file"])
        names, data = self.names, self.observations
        groups = self.prior.groups if isinstance(self.prior, PestPrior) else [name.partition("[")[0] for name in names]
        data_groups = data.groups or [name.partition("[")[0] for name in data.names]
        observed = dict(compress(zip(data.names, data_groups, strict=True), data.observed))
        weights = read_localiser(section.resolve_path("file"), dict(zip(names, groups, strict=True)), observed)
        return weights @ sparse.eye_array(len(data.names), format="csr")[np.flatnonzero(data.observed)]

    def _resolve_reuse(self, section: Section) -> Path | list[tuple[Path, Path]]:
        """Return pairs of ensemble files, or a table or saved run, which its directory or its project may name."""
        if isinstance(items := section.values["reuse"], list):
            tables = [section.get_section("reuse", item) for item in items]
            for table in tables:
                table.validate({"parameters": str, "outputs": str}, ["parameters", "outputs"])
            return [(table.resolve_path("parameters"), table.resolve_path("outputs")) for table in tables]
        path, checkpoint = section.resolve_path("reuse"), self.locations.checkpoint
        if (path / checkpoint.name).is_file():
            path = path / checkpoint.name
        elif path.is_dir() or path.suffix.lower() == ".toml":
            path = Locations(path).checkpoint
        if path.resolve() == checkpoint.resolve() or not path.is_file():
            raise section.make_error("reuse", f"resolves to {path}, which does not exist or is this project's own run")
        return path


class RunRecord(BaseModel):
    """What is needed to draw a run's prior samples again. The checkpoint itself rejects any other problem."""

    seed: int
    format: Literal[1, 2] = 2  # a run of format 1 has one distribution for each element of a vector
    bounds_digest: str | None = None  # of a PEST prior: a bound that clips no member leaves the checkpoint unchanged


def check_pest_observations(project: Project) -> None:
    """Reject a control file whose observations were edited after `faki init` copied them, since the copy is fitted."""
    section, case = project.observations.section, project.case
    if case and section.values.get("pest_digest", case.observation_digest) != case.observation_digest:
        cause = (
            f"shows that the observations or weights in {case.path.name} have changed, but faki fits those in "
            f"{section.values['file']}. Run `faki init --pest` again in a new directory, or make the same edits in "
            f'that table and set pest_digest = "{case.observation_digest}"'
        )
        raise section.make_error("pest_digest", cause)


def load_record(project: Project) -> RunRecord:
    """Return the record of the project's run, which is written for a new one."""
    path, seed = project.locations.record, project.settings.get("seed", secrets.randbits(63))
    digest = (
        hashlib.sha256(project.prior.bounds.tobytes()).hexdigest() if isinstance(project.prior, PestPrior) else None
    )
    if not project.locations.checkpoint.exists():
        write_text(path, RunRecord(seed=seed, bounds_digest=digest).model_dump_json())
    try:
        record = RunRecord.model_validate_json(read_text(path))
    except ValidationError:
        cause = "the file is damaged, or a newer version of faki wrote it: restore it, or upgrade faki"
        raise FileError.from_line(path, None, cause) from None
    if record.bounds_digest not in (None, digest):
        raise ValueError(
            f"the run in {path.parent} differs in: prior bounds. Restore them, or move that directory away."
        )
    return record
