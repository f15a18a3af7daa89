"""Benchmark faki's own cost with batched torch models, on the CPU or a GPU. It needs no outside files."""

import argparse
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import torch

import faki

# Part: its module, which is imported only if the part is run.
PARTS = {name: name for name in ("operations", "sweeps", "release", "one_step", "scaling", "eki", "stencil")}
PARTS["nflows"] = "nflows_training"
DEFAULT_PARTS = {
    "cpu": ["operations", "sweeps", "release", "one_step"],
    "cuda": ["operations", "eki", "nflows", "stencil"],
}


def parse_count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def parse_shape(text: str) -> tuple[int, ...]:
    if text.count(",") != 2:
        raise argparse.ArgumentTypeError(f"expected J,d,m, got {text!r}")
    return tuple(map(parse_count, text.split(",")))


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    add = parser.add_argument

    def add_selection(flag: str, choices: list[str], description: str) -> None:
        add(flag, nargs="+", choices=choices, default=choices, help=f"{description}; default: all")

    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--parts", nargs="+", choices=PARTS, help=f"default, by device: {DEFAULT_PARTS}")
    add("--quick", action="store_true", help="small runs with rough references, which only show that the parts work")
    add("--out", type=Path, default=Path("results"), help="directory of the cached reference draws")
    add("--seeds", type=parse_count, default=1, help="sweeps, release, stencil, nflows: the number of seeds")
    add("--members", type=parse_count, help="sweeps, release, stencil, nflows: another J")
    add_selection("--problems", ["lorenz", "heat"], "sweeps, release: the problems")
    add_selection("--methods", ["faki", "torch", "blackjax"], "sweeps, stencil: the methods")
    add("--time-limit", type=float, help="sweeps, stencil: seconds for one fit of a peer; default: 4 times faki's")
    add("--blackjax-settings", nargs="+", choices=["random-walk", "t-pcn", "pcn"], default=["random-walk"])
    add("--baseline", type=Path, help="release: the root of another checkout of faki")
    add_selection("--release-fits", ["sweeps", "plain"], "release: the fits")
    add("--by-line", action="store_true", help="operations: also attribute the counts to faki's source lines")
    add("--shapes", nargs="+", type=parse_shape, metavar="J,d,m", help="eki, one_step: other shapes")
    add("--repeats", type=parse_count, help="eki (default 2), one_step, scaling (default 7): take the best of so many")
    add("--peer", help="one_step: a Python interpreter with iterative_ensemble_smoother 1.3; default: this one")

    options = parser.parse_args(arguments)
    device_type = options.device.partition(":")[0]
    if device_type not in DEFAULT_PARTS or (device_type == "cuda" and not torch.cuda.is_available()):
        parser.error(f"--device {options.device} is not available: expected cpu, or cuda where torch finds a GPU")
    if options.baseline is not None and not (options.baseline / "faki" / "__init__.py").is_file():
        parser.error(f"--baseline {options.baseline} has no faki/__init__.py")
    if "faki" not in options.methods and not options.time_limit:
        parser.error("--methods without faki needs --time-limit, whose default is a multiple of faki's time")
    options.parts = options.parts or DEFAULT_PARTS[device_type]
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    hardware = torch.cuda.get_device_name(options.device) if options.device.startswith("cuda") else "CPU"
    print(f"{hardware}, torch {torch.__version__}, {torch.get_num_threads()} torch threads, float64")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)
        for name in options.parts:
            module = import_module(f"experiments.benchmark.{PARTS[name]}")
            print(f"\n## {name}\n\n{str(module.__doc__).splitlines()[0]}", flush=True)
            module.run_part(options)


if __name__ == "__main__":
    main()
