"""Random forecasts that are hard to emulate, against exact references: is each one's estimated `error` calibrated?

Each fit has 2 to 6 parameters, and every second one is nonlinear. The forecasts are steep, rare, cyclic, have a marker
value, or are partly undefined. `--runs` ends the fits early, which tests the errors where they are largest.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, ndtri

import faki
from experiments.harness.options import create_parser
from experiments.harness.score import LEVELS
from experiments.harness.tables import print_table
from faki.labels.arrays import MISSING_VALUE_MARKERS

KINDS = ("steep", "rare", "cyclic", "marker", "undefined")
TOLERANCE = 0.3

MIN_PROBABILITY = 0.005  # 4,000 draws cannot resolve a smaller one
REFERENCE_COUNT = 300_000


@dataclass(frozen=True)
class Forecast:
    kind: str
    function: Callable[[np.ndarray], np.ndarray]
    possible: Callable[[np.ndarray], np.ndarray]  # which values the model could give


def compute_error(values: np.ndarray, reference: np.ndarray) -> float:
    """The usual score of the defined values. Ties and undefined values count by their fractions."""
    fractions = [[np.isnan(part).mean() for part in (values, reference)]]
    values, reference = values[~np.isnan(values)], reference[~np.isnan(reference)]
    if len(values) and len(reference):
        for level in np.quantile(reference, LEVELS, method="inverted_cdf"):
            fractions += [
                [below(part, level).mean() for part in (values, reference)] for below in (np.less, np.less_equal)
            ]
    return float(np.abs(np.diff(ndtri(np.clip(fractions, MIN_PROBABILITY, 1 - MIN_PROBABILITY)))).max())


def draw_forecast(kind: str, reference: np.ndarray, rng: np.random.Generator) -> Forecast:
    def draw_index() -> Callable[[np.ndarray], np.ndarray]:
        """A slightly curved function of the parameters, with mean 0 and sd 1 in the posterior."""
        first, second = rng.normal(size=(2, reference.shape[1]))
        curvature = rng.uniform(0, 0.6)
        values = reference @ first + curvature * np.sin(2 * reference @ second)
        return lambda x: (x @ first + curvature * np.sin(2 * x @ second) - values.mean()) / values.std()

    u, v, form, rate = draw_index(), draw_index(), rng.integers(3), rng.uniform(1, 4)
    edge, level = ndtri(1 - 10 ** rng.uniform(-2, -0.7)), rng.uniform(-1, 1)
    far, marker = rng.choice([edge, rng.uniform(3, 12)]), rng.choice([-999.0, -1e30, 1e10])
    choices: dict[str, list[tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]]] = {
        "steep": [
            (lambda x: np.exp(np.minimum(rate * u(x), 300)), lambda f: f >= 0),
            (lambda x: expit(2 * rate * (u(x) - level)), lambda f: (f >= 0) & (f <= 1)),
            (lambda x: np.maximum(u(x) - level, 0) ** rate, lambda f: f >= 0),
        ],
        "rare": [
            (lambda x: 1.0 * (u(x) > edge), lambda f: (f == 0) | (f == 1)),
            (lambda x: 1.0 * (np.maximum(u(x), v(x)) > edge), lambda f: (f == 0) | (f == 1)),
            (lambda x: np.floor(np.exp(np.minimum(u(x) - edge, 20))), lambda f: (f >= 0) & (f == f.round())),
        ],
        "cyclic": [
            (lambda x: 5 + 2 * np.sin(rate * u(x) + 3 * level), lambda f: np.abs(f - 5) <= 2),
            (lambda x: (20 * rate * u(x) + 40 * level) % 360, lambda f: (f >= 0) & (f <= 360)),
            (lambda x: np.arctan2(u(x) + level, v(x) - rate), lambda f: np.abs(f) <= np.pi),
        ],
        "marker": [
            (
                lambda x: np.where(u(x) > far, marker, 30 + v(x)),
                lambda f: np.isnan(f) | (f == marker) | (np.abs(f - 30) < 9),
            )
        ],
        "undefined": [
            (lambda x: np.where(u(x) < edge, edge - u(x), np.nan), lambda f: np.isnan(f) | (f >= 0)),
            (lambda x: np.where(u(x) < level, np.exp(v(x) / 2), np.nan), lambda f: np.isnan(f) | (f >= 0)),
            (lambda x: np.where(u(x) < far, np.tanh(v(x)), np.nan), lambda f: np.isnan(f) | (np.abs(f) <= 1)),
        ],
    }
    return Forecast(kind, *choices[kind][form % len(choices[kind])])


def run_trial(seed: int, count: int, runs: int | None) -> Iterator[tuple[str, float, float, bool, bool, int]]:
    """For each forecast: its kind, estimated and true error, whether it is in range and was run, and the run count."""
    rng = np.random.default_rng([seed, 1])
    size, sd = int(rng.integers(2, 7)), 10 ** rng.uniform(-1, -0.3)
    matrix, curved = rng.normal(size=(2, size, size + 4))
    truth, curvature = rng.normal(size=size), 0.15 * (seed % 2)

    def observe(x: np.ndarray) -> np.ndarray:
        return x @ matrix + curvature * np.sin(x @ curved)

    y = observe(truth) + sd * rng.normal(size=size + 4)
    covariance = np.linalg.inv(np.eye(size) + matrix @ matrix.T / sd**2)
    reference = stats.multivariate_normal(covariance @ matrix @ y / sd**2, covariance).rvs(REFERENCE_COUNT, rng)
    for _ in range(3 * (curvature > 0)):  # importance sampling, from ever better proposals
        proposal = stats.multivariate_t(reference.mean(0), 1.3 * np.cov(reference.T), df=6)
        points = proposal.rvs(REFERENCE_COUNT, rng)
        logs = -(((observe(points) - y) / sd) ** 2).sum(1) / 2 - (points**2).sum(1) / 2 - proposal.logpdf(points)
        weights = np.exp(logs - logs.max())
        reference = points[rng.choice(REFERENCE_COUNT, REFERENCE_COUNT, p=weights / weights.sum())]
    forecasts = [draw_forecast(KINDS[(seed * count + k) % len(KINDS)], reference, rng) for k in range(count)]

    def model(x: np.ndarray) -> np.ndarray:
        return np.column_stack([observe(x), *(forecast.function(x) for forecast in forecasts)])

    members = faki.Prior({"x": stats.norm(np.zeros(size))}).sample(50, seed=seed)
    inversion = faki.FAKI(model, sd**2, emulator="auto", max_evaluations=runs, seed=seed, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = inversion.fit(members, np.r_[y, np.full(count, np.nan)])
    table = result.forecasts
    for forecast, name, estimated, source in zip(
        forecasts, table["name"], table["error"], table["source"], strict=True
    ):
        values = np.asarray(result[name])
        expected = forecast.function(reference)
        true = compute_error(values, np.where(np.isin(expected, MISSING_VALUE_MARKERS), np.nan, expected))
        yield (
            forecast.kind,
            estimated,
            true,
            bool(forecast.possible(values).all()),
            source == "run",
            result.n_evaluations,
        )


def main() -> None:
    options = create_parser(__doc__, seeds=25)
    options.add_argument(
        "--first", type=int, default=1000, help="the first seed; those below 1000 were used to develop"
    )
    options.add_argument("--forecasts", type=int, default=4, help="in each fit")
    options.add_argument("--runs", type=int, help="max_evaluations")
    arguments, started = options.parse_args(), time.process_time()
    seeds = range(arguments.first, arguments.first + (1 if arguments.quick else arguments.seeds))
    rows = [row for seed in seeds for row in run_trial(seed, arguments.forecasts, arguments.runs)]
    kinds, estimated, true, possible, run, runs = map(np.array, zip(*rows, strict=True))
    within, right = estimated <= TOLERANCE, true <= TOLERANCE
    masks = (kinds == kinds, within, within & right, right, run, ~possible)
    print_table(
        [
            "Kind",
            "Forecasts",
            "Within tolerance",
            "Right among those",
            "Right",
            "From runs",
            "Impossible",
            "Median runs",
        ],
        (
            [kind, *(int((mask & chosen).sum()) for mask in masks), int(np.median(runs[chosen]))]
            for kind in (*KINDS, "all")
            if (chosen := (kinds == kind) | (kind == "all")).any()
        ),
    )
    print(f"\n{time.process_time() - started:.0f} CPU seconds")


if __name__ == "__main__":
    main()
