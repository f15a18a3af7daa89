"""A rainfall-runoff model in C, fitted from the command line to three years of discharge, forecasts a fourth.

It needs a C compiler, and `hymod/data.csv` under `--data`; docs/example.md gives the source.
"""

import csv
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import faki
from experiments.harness import options
from experiments.harness.tables import print_table
from faki.cli import main as command_line
from faki.report.style import DATA, POSTERIOR, format_axes

FIRST_FITTED, FIRST_HELD_BACK = np.datetime64("2013-01-01"), np.datetime64("2016-01-01")  # 2012 fills the stores
SD = 'sd = { distribution = "loguniform", low = 0.1, high = 100 }'
CORRELATION = 'correlation = { distribution = "uniform", low = 0, high = 0.99 }'
NOISES = {"autocorrelated": f'likelihood = "autocorrelated"\n{SD}\n{CORRELATION}', "independent": SD}
PROJECT = """\
[parameters]
cmax = {{ distribution = "uniform", low = 1, high = 500 }}
bexp = {{ distribution = "uniform", low = 0.1, high = 2 }}
alpha = {{ distribution = "uniform", low = 0.1, high = 0.99 }}
ks = {{ distribution = "uniform", low = 0.001, high = 0.1 }}
kq = {{ distribution = "uniform", low = 0.1, high = 0.99 }}

[observations]
file = "discharge.csv"
name = "date"
axis = "date"

[noise]
{noise}

[model]
command = ["./hymod", "{warm_up}"]
files = ["weather.txt"]
output = "stdout.log"
keep = "failed"

[settings]
members = 50
emulator = "auto"
seed = {seed}
device = "{device}"
max_evaluations = {cap}
"""


def prepare_model(directory: Path, data: Path) -> tuple[int, np.ndarray, np.ndarray]:
    """Write the program and its tables. Gives the days of warm-up, and the dates and discharges after them."""
    with open(data / "hymod" / "data.csv", newline="") as file:
        _, *rows = csv.reader(file)
    dates, numbers = np.array([row[0] for row in rows], "datetime64[D]"), np.array([row[1:] for row in rows], float)
    directory.mkdir(parents=True, exist_ok=True)
    source = Path(__file__).parents[1] / "problems" / "hymod.c"
    subprocess.run(["cc", "-O2", str(source), "-o", str(directory / "hymod"), "-lm"], check=True)
    np.savetxt(directory / "weather.txt", numbers[:, :2], "%.10g")
    warm_up = int((dates < FIRST_FITTED).sum())
    dates, discharge = dates[warm_up:], numbers[warm_up:, 2]
    lines = [f"{day},{value if day < FIRST_HELD_BACK else 'NA'}\n" for day, value in zip(dates, discharge, strict=True)]
    (directory / "discharge.csv").write_text("".join(["date,value\n", *lines]))
    return warm_up, dates, discharge


def run_project(project: Path) -> faki.Result:
    directory = project.with_name(f"{project.stem}-run")
    shutil.rmtree(directory, ignore_errors=True)
    command_line(["run", str(project)])
    command_line(["report", str(project)])
    saved = faki.load(directory / "checkpoint.npz")
    assert isinstance(saved, faki.Run)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", faki.InversionWarning)  # `faki run` has printed them
        return saved.result()


def compute_bands(result: faki.Result, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 5%, 50% and 95% points of the model's output on the held-back days, and of a reading, which adds noise."""
    assert result.outputs is not None and result.noise_samples is not None
    outputs = result.outputs[:, held]
    readings = outputs + result.noise_samples[:, :1] * np.random.default_rng(0).standard_normal(outputs.shape)
    return np.quantile(outputs, [0.05, 0.5, 0.95], axis=0), np.quantile(readings, [0.05, 0.5, 0.95], axis=0)


def plot_forecast(dates: np.ndarray, discharge: np.ndarray, model: np.ndarray, reading: np.ndarray) -> Figure:
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(dates, reading[0], reading[2], color=POSTERIOR, alpha=0.2, lw=0, label="90% of readings")
    axes.fill_between(dates, model[0], model[2], color=POSTERIOR, alpha=0.8, lw=0.5, label="90% of the model's outputs")
    axes.plot(dates, discharge, "o", ms=2, mew=0, color=DATA, label="held-back readings")
    axes.set(ylabel="discharge (l/s)", xlim=(dates[0], dates[-1]), ylim=(0, None))
    axes.legend(frameon=False)
    format_axes(axes)
    return figure


def main() -> None:
    parser = options.create_parser(__doc__, seeds=1)
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("give --data")
    directory = arguments.out / "hymod"
    warm_up, dates, discharge = prepare_model(directory, arguments.data)
    held = dates >= FIRST_HELD_BACK
    truth, rows = discharge[held], []
    for name, noise in NOISES.items():
        for seed in range(arguments.seeds):
            project, cap = directory / f"{name}-{seed}.toml", 100 if arguments.quick else 5000
            project.write_text(
                PROJECT.format(noise=noise, warm_up=warm_up, seed=seed, device=arguments.device, cap=cap)
            )
            result = run_project(project)
            model, reading = compute_bands(result, held)
            covered = [f"{((low <= truth) & (truth <= high)).mean():.0%}" for low, _, high in (model, reading)]
            efficiency = 1 - ((truth - model[1]) ** 2).mean() / truth.var()
            rows.append([name, str(seed), f"{result.n_evaluations:,}", result.verdict, *covered, f"{efficiency:.2f}"])
            if (name, seed) == ("autocorrelated", 0):
                plot_forecast(dates[held], truth, model, reading).savefig(arguments.out / "hymod_forecast.png", dpi=100)
                result.plot("corner", ["cmax", "ks"]).savefig(arguments.out / "hymod_posterior.png", dpi=70)
    print_table(
        ["Noise", "Seed", "Model runs", "Verdict", "In the model's 90%", "In the readings' 90%", "Nash–Sutcliffe"], rows
    )


if __name__ == "__main__":
    main()
