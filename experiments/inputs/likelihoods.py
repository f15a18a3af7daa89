"""Each likelihood against quadrature on a nonlinear model, with a known argument and with an unknown one."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import faki
from experiments.harness import score
from faki import likelihoods

TIMES = np.linspace(0, 4, 24)
PRIORS = {"amount": stats.lognorm(0.7, scale=15), "rate": stats.lognorm(0.7)}
TRUTH = np.array([[20.0, 0.6]])
VARIANCES = np.linspace(0.2, 2, len(TIMES))


def predict_decay(x: np.ndarray) -> np.ndarray:
    return x[:, :1] * np.exp(-x[:, 1:] * TIMES)


@dataclass(frozen=True)
class Case:
    """`exact` gives log densities by SciPy or in closed form, and owes nothing to faki."""

    make: Callable[[Any], object]  # Gamma, from the argument or its prior
    exact: Callable[[Any, Any, Any], Any]  # (n, m) terms, from outputs, y and the argument
    simulate: Callable[[Any, Any, Any], Any]  # y, from (m,) outputs, the argument and a generator
    value: float
    prior: Any = None


def compute_laplace_terms(outputs: Any, y: Any, b: Any) -> Any:
    return -abs(y - outputs) / b - np.log(2 * b)


def compute_ar1_terms(outputs: Any, y: Any, rho: Any) -> Any:
    errors = y - outputs
    later = stats.norm.logpdf(errors[:, 1:], rho * errors[:, :-1], np.sqrt(1 - rho**2))
    return np.c_[stats.norm.logpdf(errors[:, :1]), later]


def add_ar1_noise(outputs: Any, rho: float, rng: np.random.Generator) -> Any:
    lags = np.abs(np.subtract.outer(*2 * [np.arange(len(outputs))]))
    return rng.multivariate_normal(outputs, rho**lags)


def compute_censored_terms(outputs: Any, y: Any, sd: Any) -> Any:
    beyond = special.log_ndtr(np.where(y <= 5, 5 - outputs, outputs - 17) / sd)
    return np.where((y <= 5) | (y >= 17), beyond, stats.norm.logpdf(y, outputs, sd))


WIDE = stats.lognorm(1)
CASES = {
    "student_t": Case(
        likelihoods.student_t,
        lambda g, y, scale: stats.t.logpdf(y, 4, g, scale),
        lambda g, scale, rng: g + scale * rng.standard_t(4, len(g)) + 30 * (np.arange(len(g)) == 3),
        0.7,
        WIDE,
    ),
    "poisson": Case(
        lambda _: likelihoods.poisson(),
        lambda g, y, _: stats.poisson.logpmf(y, g),
        lambda g, _, rng: rng.poisson(g),
        0.0,
    ),
    "negative_binomial": Case(
        likelihoods.negative_binomial,
        lambda g, y, size: stats.nbinom.logpmf(y, size, size / (size + g)),
        lambda g, size, rng: rng.negative_binomial(size, size / (size + g)),
        3.0,
        stats.lognorm(1, scale=5),
    ),
    "lognormal": Case(
        likelihoods.lognormal,
        lambda g, y, sd: stats.lognorm.logpdf(y, sd, scale=g),
        lambda g, sd, rng: rng.lognormal(np.log(g), sd),
        0.3,
        stats.halfnorm(),
    ),
    "censored": Case(
        lambda sd: likelihoods.censored(sd, lower=5, upper=17),
        compute_censored_terms,
        lambda g, sd, rng: rng.normal(g, sd).clip(5, 17),
        1.5,
        WIDE,
    ),
    "autocorrelated": Case(
        lambda rho: likelihoods.autocorrelated(1.0, rho), compute_ar1_terms, add_ar1_noise, 0.7, stats.uniform(-1, 2)
    ),
    "jitter": Case(
        lambda sd: VARIANCES + sd**2 if isinstance(sd, float) else faki.UnknownNoise(sd, known=VARIANCES),
        lambda g, y, sd: stats.norm.logpdf(y, g, np.sqrt(VARIANCES + sd**2)),
        lambda g, sd, rng: rng.normal(g, np.sqrt(VARIANCES + sd**2)),
        1.0,
        stats.uniform(0, 10),
    ),
    "own terms (Laplace)": Case(
        lambda b: faki.Likelihood(compute_laplace_terms, b=b),
        compute_laplace_terms,
        lambda g, b, rng: rng.laplace(g, b),
        0.8,
        WIDE,
    ),
    "own totals (AR)": Case(
        lambda rho: faki.Likelihood(lambda g, y, rho: compute_ar1_terms(g, y, rho).sum(1), rho=rho),
        compute_ar1_terms,
        add_ar1_noise,
        0.7,
        stats.uniform(0, 1),
    ),
}


def simulate_data(case: Case, seed: int) -> np.ndarray:
    return case.simulate(predict_decay(TRUTH)[0], case.value, np.random.default_rng(seed)).astype(float)


def sample_by_quadrature(case: Case, y: np.ndarray, unknown: bool, cells: int = 64) -> np.ndarray:
    """Draws from a grid in the priors' normal scores, which closes in on the posterior."""
    priors = [*PRIORS.values(), *([case.prior] if unknown else [])]
    low, high, rng = np.full(len(priors), -5.0), np.full(len(priors), 5.0), np.random.default_rng(0)

    def values(scores: Any) -> list[np.ndarray]:
        return [prior.ppf(special.ndtr(column)) for prior, column in zip(priors, scores, strict=True)]

    for number, count in enumerate((20, 20, 20, cells)):
        axes, cell = np.linspace(low, high, count).T, (high - low) / (count - 1)
        scores, points = (np.stack(np.meshgrid(*grid), -1).reshape(-1, len(priors)) for grid in (axes, values(axes)))
        terms = case.exact(predict_decay(points[:, :2]), y, points[:, 2:] if unknown else case.value)
        density = terms.sum(1) - (scores**2).sum(1) / 2
        held = scores[density > density.max() - 12]
        # A coarse grid misses the best fit, which would cut off the small sds, so those are narrowed last.
        narrowed = slice(None if number == 2 else 2)
        low[narrowed], high[narrowed] = (held.min(0) - cell)[narrowed], (held.max(0) + cell)[narrowed]
    draws = rng.choice(scores, 40_000, p=special.softmax(density))
    return np.stack(values((draws + cell * rng.uniform(-0.5, 0.5, draws.shape)).T), 1)


def fit(case: Case, y: np.ndarray, unknown: bool, members: int, seed: int, **options: Any) -> faki.Result:
    inversion = faki.FAKI(predict_decay, case.make(case.prior if unknown else case.value), seed=seed, **options)
    return inversion.fit(faki.Prior(PRIORS).sample(members, seed=seed), y)


def collect_draws(result: faki.Result) -> np.ndarray:
    return result.samples if result.noise_samples is None else np.c_[result.samples, result.noise_samples]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", faki.InversionWarning)
    print(f"The worst of {seeds} data sets, with J = 1,000. An error of up to {score.limit(1000):.2f} is right.\n")
    print("| Likelihood | Argument | Kalman steps: error | Refined: error | Runs | Reliable |\n" + "|---" * 6 + "|")
    for name, case in CASES.items():
        for unknown in (False, True) if case.prior else (False,):
            rows = []
            for seed in range(seeds):
                y = simulate_data(case, seed)
                reference = sample_by_quadrature(case, y, unknown)
                kalman, refined = (fit(case, y, unknown, 1000, seed, refine=refine) for refine in (0, "auto"))
                errors = [score.compute_error(collect_draws(result), reference) for result in (kalman, refined)]
                rows.append([*errors, refined.n_evaluations, refined.verdict == "reliable"])
            worst, reliable = np.max(rows, 0), sum(row[3] for row in rows)
            argument = "unknown" if unknown else "known"
            print(
                f"| {name} | {argument} | {worst[0]:.2f} | {worst[1]:.2f} | {worst[2]:,.0f} | {reliable} |", flush=True
            )


if __name__ == "__main__":
    main()
