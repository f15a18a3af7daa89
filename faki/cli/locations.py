"""The paths of a project and its run."""

from pathlib import Path

PROJECT_FILE = "faki.toml"


class Locations:
    """The run of `name.toml` is stored in the directory `name-run` beside it. `path` may be the project's directory."""

    def __init__(self, path: Path) -> None:
        self.project = path / PROJECT_FILE if path.is_dir() else path
        self.directory = self.project.with_name(f"{self.project.stem}-run")
        self.checkpoint = self.directory / "checkpoint.npz"
        self.record = self.directory / "run.json"
        self.lock = self.directory / "run.lock"

    @classmethod
    def find(cls, path: Path) -> "Locations":
        locations = cls(path)
        if not locations.project.exists():
            raise ValueError(f"{locations.project} does not exist: give a project's file, or run `faki init`")
        return locations

    def check_output_path(self, path: Path) -> Path:
        """Return `path`, unless it is a directory, or writing there would destroy the project or its run."""
        protected_paths = [file.resolve() for file in (self.project, self.checkpoint, self.record, self.lock)]
        if path.is_dir() or path.resolve() in protected_paths:
            raise ValueError(f"{path} is a directory, or is a file of the project or its run; choose another path")
        return path
