import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.cli.aquifer import compute_aquifer_posterior
from tests.widths import assert_width

ROOT = Path(__file__).parents[2]
RELEASED = sorted((ROOT / "tests" / "released_examples").glob("*/tutorial.txt"))  # copied word for word; never edit


def extract_shell_blocks(page):
    return tuple(re.findall(r"^```sh\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL))


# A released tutorial runs by itself only once today's differs from it.
TUTORIALS = {extract_shell_blocks(page): page for page in (*RELEASED, ROOT / "docs" / "tutorial.md")}


@pytest.mark.parametrize("page", TUTORIALS.values(), ids=lambda page: page.parent.name)
def test_tutorial_from_start_to_finish(faki, page):
    """Blocks of faki commands run in this process, which spares an import of torch for each; others in a shell."""
    for block in extract_shell_blocks(page):
        if block.startswith("faki "):
            for command in block.splitlines():
                status, _, err = faki(*shlex.split(command)[1:])
                assert (status, err) == (0, "")
        else:
            subprocess.run(["sh", "-ec", block], check=True, stdout=subprocess.DEVNULL)
    logs = np.log(np.loadtxt("faki-run/posterior.csv", delimiter=",", skiprows=1)[:, 1:])
    assert (np.abs(logs.mean(0) - np.log([450, 2e-4])) < 3 * logs.std(0)).all()
    assert (logs.std(0) < 0.25).all() and np.corrcoef(logs.T)[0, 1] < -0.5
    mean, sd = compute_aquifer_posterior()
    assert (abs(logs.mean(0) - mean) < 0.3 * sd).all()
    assert_width(logs.std(0), sd, 500)
    assert "transmissivity" in Path("faki-run/report.html").read_text(encoding="utf-8")
    assert json.loads(faki("status", "--json").out)["verdict"] == "reliable"
    assert [row.split(",")[0] for row in Path("faki-run/forecasts.csv").read_text().split()] == ["name", "20", "1440"]
    progress = json.loads(faki("status", "queue.toml", "--json").out)
    assert (progress["round"], progress["failed"]) == (1, 0)
