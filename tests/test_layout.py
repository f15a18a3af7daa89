"""The shape of the source that the contributors' page describes."""

import re
from pathlib import Path

import faki

SOURCE = Path(faki.__file__).parent


def test_only_likelihoods_know_which_one_run_has():
    likelihood_source = "\n".join(path.read_text() for path in (SOURCE / "likelihoods").glob("*.py"))
    kinds = "|".join(re.findall(r"^class (\w+)", likelihood_source, re.MULTILINE))
    others = [path for path in SOURCE.rglob("*.py") if path.parent.name != "likelihoods"]
    assert "KnownGaussian" in kinds
    assert [path.name for path in others if re.search(rf"isinstance\([^)]*\b({kinds})\b", path.read_text())] == []
