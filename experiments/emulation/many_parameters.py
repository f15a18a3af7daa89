"""The emulator on 13 to 100,000 parameters, with one set of defaults, beside ES-MDA with the same budget.

Each fit runs in a fresh process and is added to `--lines` when it ends. Fits that the file holds are not run again, so
several processes can share it if they take different parts. The table shows all that the file holds.
"""

import argparse
import importlib.util
import multiprocessing
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from experiments.emulation.many_fits import Fit, add_earlier_costs, fit_with_faki, fit_with_peer
from experiments.emulation.many_table import print_outcomes
from experiments.harness.outcomes import Outcome, append, read


@dataclass(frozen=True)
class Part:
    budgets: tuple[int, ...]  # a later one resumes the fit of the one before
    members: int = 50
    numbers: tuple[int, ...] = (1, 2, 3)
    peer_steps: tuple[int, ...] = (4, 9, 16)  # fewer where a step would have less than `members`
    packages: tuple[str, ...] = ()
    programs: tuple[str, ...] = ()


_FREYBERG = Part((300,), peer_steps=(6,), packages=("pyemu",), programs=("mf6",))
PARTS = {
    "aquifer20": Part((300,)),
    "blur100": Part((300,), peer_steps=(1, 4)),
    "sounding30": Part((1000,)),
    "aquifer60": Part((1000,)),
    "aquifer256": Part((500, 1000)),
    "aquifer1024": Part((500, 1000)),
    "kriging": Part((500,), members=100, peer_steps=(1, 4)),
    "freyberg": _FREYBERG,
    "freyberg_draws": _FREYBERG,
    "net3": Part((1000,), numbers=(1, 2, 3, 4, 5), packages=("wntr",)),
    "bruno": Part((1500,)),
    "poisson64": Part((5000,), members=100),
    "rough_small": Part((200,), peer_steps=()),
    "rough_large": Part((200,), peer_steps=()),
}
_QUICK_MEMBERS = 12


def run_part(name: str, options: argparse.Namespace) -> bool:
    """Whether no fit failed."""
    part = PARTS[name]
    missing = [package for package in part.packages if importlib.util.find_spec(package) is None]
    missing += [program for program in part.programs if shutil.which(program) is None]
    if missing:
        print(f"Skipped {name}, which needs {' and '.join(missing)}.")
        return True
    if options.quick:
        budgets = tuple(_QUICK_MEMBERS * (2 + index) for index in range(len(part.budgets)))
        part = replace(part, budgets=budgets, members=_QUICK_MEMBERS, peer_steps=part.peer_steps[-1:])
    succeeded = True
    for number in options.numbers or part.numbers:
        for method in options.methods:
            try:
                (_run_faki if method == "faki" else _run_peer)(name, part, number, options)
            except Exception:
                print(f"Failed: {method} on {name} {number}.\n{traceback.format_exc()}", file=sys.stderr)
                succeeded = False
    return succeeded


def _run_faki(name: str, part: Part, number: int, options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as directory:
        checkpoint, earlier = Path(directory, "fit.npz") if len(part.budgets) > 1 else None, None
        for fit in (Fit(name, number, budget, part.members) for budget in part.budgets):
            if not fit.is_in(read([options.lines])):
                outcome = _run_in_fresh_process(fit_with_faki, fit, options.data, checkpoint)
                earlier = outcome if earlier is None else add_earlier_costs(outcome, earlier)
                _record(earlier, options.lines)


def _run_peer(name: str, part: Part, number: int, options: argparse.Namespace) -> None:
    for budget in part.budgets:
        for steps in sorted({min(steps, budget // part.members) for steps in part.peer_steps}):
            fit = Fit(name, number, budget, budget // steps, steps)
            if not fit.is_in(read([options.lines])):
                _record(fit_with_peer(fit, options.data, options.peer), options.lines)


def _run_in_fresh_process(function: Callable[..., Outcome], *arguments: object) -> Outcome:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _record(outcome: Outcome, lines: Path) -> None:
    append(outcome, lines)
    print(outcome, file=sys.stderr)


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="folder of public reference data; see docs/results.md")
    add("--peer", help="a Python interpreter that has iterative_ensemble_smoother 1.3")
    add("--methods", nargs="+", choices=["faki", "peer"], help="by default faki, and with --peer both")
    parts = [name for name in PARTS if name != "freyberg_draws"]
    add("--parts", nargs="*", choices=parts, default=parts, help="with no name, only the table is printed")
    add("--numbers", nargs="+", type=int, help="data numbers and seeds; by default 1 to 3, and 1 to 5 for net3")
    add("--prior-from-draws", action="store_true", help="fit Freyberg's prior to 1,000 draws, as a row of its own")
    add("--lines", type=Path, help="file of the fits; by default in results/")
    add("--quick", action="store_true", help="a small run that only shows the script works")
    options = parser.parse_args()
    options.methods = options.methods or (["faki", "peer"] if options.peer else ["faki"])
    if "peer" in options.methods:
        python = shutil.which(options.peer or "")
        if python is None:
            parser.error("the peer's fits need --peer, the path of its Python interpreter")
        options.peer = str(Path(python).absolute())
    if options.prior_from_draws:
        options.parts = ["freyberg_draws" if name == "freyberg" else name for name in options.parts]
    options.lines = options.lines or Path("results", f"many_parameters{'_quick' if options.quick else ''}.jsonl")
    return options


def main() -> None:
    options = _parse_options()
    options.lines.parent.mkdir(parents=True, exist_ok=True)
    options.lines.touch()
    succeeded = [run_part(name, options) for name in options.parts]
    print_outcomes(read([options.lines]), list(PARTS))
    if not all(succeeded):
        sys.exit("Some fits failed, and the table lacks them.")


if __name__ == "__main__":
    main()
