"""The source avoids what fails on devices that the tests do not have."""

import ast
from pathlib import Path

import pytest

import faki

SOURCE = Path(faki.__file__).parent
NOT_TORCH = {"np", "np.ma", "numpy", "statistics", "medians"}


def find_violations(code):
    for call in ast.walk(ast.parse(code)):
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Attribute):
            continue
        owner, keywords = ast.unparse(call.func.value), {keyword.arg for keyword in call.keywords}
        along = "dim" in keywords or len(call.args) > (owner == "torch")
        if call.func.attr in ("median", "nanmedian") and along and owner not in NOT_TORCH:
            yield f"{call.lineno}: raises on CUDA with deterministic algorithms; use faki.numerics.statistics"
        arguments = [ast.unparse(value) for value in (*call.args, *(k.value for k in call.keywords if k.arg != "copy"))]
        if call.func.attr == "to" and len(arguments) > 1 and {"torch.float64", "torch.double"} & set(arguments):
            yield f"{call.lineno}: fails on Apple's GPUs; move first, then convert"


@pytest.mark.parametrize(
    ("code", "count"),
    [
        ("x.median(0); x.nanmedian(dim=1); torch.median(x, 0)", 3),
        ("x.to('cpu', torch.float64); x.to(device=d, dtype=torch.double, copy=True)", 2),
        ("x.median(); torch.median(x); np.median(x, 0); x.cpu().to(torch.float64, copy=True)", 0),
    ],
)
def test_nonportable_calls_are_detected(code, count):
    assert len(list(find_violations(code))) == count


def test_source_has_no_nonportable_call():
    files = [path for path in SOURCE.rglob("*.py") if path != SOURCE / "numerics" / "statistics.py"]
    assert [f"{path}:{fault}" for path in files for fault in find_violations(path.read_text(encoding="utf-8"))] == []
