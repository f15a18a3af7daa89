"""The problems whose runs commit 32989f8 stored in this directory. Never edit them: the files hold their outputs.

Every prior is a transform of independent standard normal coordinates, and each observation depends on one coordinate,
so quadrature in one dimension gives the exact posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import faki


@dataclass
class Problem:
    member_count: int
    y: list[float]  # an observation for each of the first parameters
    settings: dict = field(default_factory=dict)
    response: Callable = lambda normals: normals
    noise_sd: float = 0.5
    noise: str = "known"  # or "internal" or "simulated", for which the model adds the noise itself
    unobserved_count: int = 0  # further parameters
    forecast: Callable | None = None  # a further output, which has no observation
    has_curved_prior: bool = False  # bare samples about a parabola, for which the flow has an order; else lognormal

    def compute_coordinates(self, parameters):
        if self.has_curved_prior:
            return np.column_stack([parameters[:, 0], parameters[:, 1] - parameters[:, 0] ** 2])
        return np.log(parameters)

    def run_model(self, parameters, seed=0):
        normals = self.compute_coordinates(parameters)
        outputs = self.response(normals[:, : len(self.y)])
        if self.noise != "known":
            outputs = np.random.default_rng(seed).normal(outputs, self.noise_sd)
        return outputs if self.forecast is None else np.column_stack([outputs, self.forecast(normals)])

    def build_inversion(self, forward=None):
        gamma = {"known": self.noise_sd**2, "internal": faki.InternalVariability(), "simulated": None}[self.noise]
        return faki.FAKI(forward, gamma, seed=1, **self.settings)

    def build_inputs(self):
        """The prior samples and the data."""
        if self.has_curved_prior:
            first, second = np.random.default_rng(0).standard_normal((2, self.member_count))
            return np.column_stack([first, second + first**2]), self.y
        prior = faki.Prior({f"p{index}": stats.lognorm(1) for index in range(len(self.y) + self.unobserved_count)})
        return prior.sample(self.member_count, seed=0), self.y + [np.nan] * (self.forecast is not None)

    def start_run(self, checkpoint=None):
        return self.build_inversion().start(*self.build_inputs(), checkpoint=checkpoint)

    def advance_run(self, run):
        """Run one round, and return its parameters."""
        parameters = np.asarray(run.ask())
        run.tell(self.run_model(parameters, seed=run.round))
        return parameters

    def compute_exact_posterior(self):
        """The posterior means and sds of the coordinates, and the log evidence."""
        grid, spacing = np.linspace(-6, 6, 24_001, retstep=True)
        likelihoods = stats.norm.pdf(np.array(self.y)[:, None], self.response(grid), self.noise_sd)
        masses = stats.norm.pdf(grid) * likelihoods * spacing
        evidences = masses.sum(1)
        means = masses @ grid / evidences
        sds = np.sqrt(masses @ grid**2 / evidences - means**2)
        padding = (0, self.unobserved_count)
        return np.pad(means, padding), np.pad(sds, padding, constant_values=1), np.log(evidences).sum()


def add_sine(normals):
    return normals + 0.3 * np.sin(3 * normals)


def add_square_wave(normals):
    return normals + 0.4 * np.sign(np.sin(200 * normals))


EMULATED = {"emulator": "auto", "draws": 200}
FEW_RUNS = {"emulator": "auto", "max_evaluations": 72}
SWEPT = {"moves": 1, "refine": "auto"}
PROBLEMS = {
    "kalman": Problem(150, [1.0, -0.5], noise_sd=0.2),
    "curved": Problem(150, [1.0, -0.5], noise_sd=0.3, has_curved_prior=True),
    "pooled": Problem(100, [1.0, -0.5], noise_sd=0.2, noise="internal"),
    "sweeps": Problem(80, [1.0, -0.5], SWEPT | {"draws": 240, "evidence": "importance"}),
    "resampling": Problem(80, [2.0], SWEPT | {"draws": 200}, lambda normals: normals**3, noise_sd=0.3),
    "emulation": Problem(20, [1.0, -0.5], EMULATED, add_sine),
    "corrected": Problem(12, [1.0, -0.5, 0.3, -1.2], FEW_RUNS, noise_sd=0.2, unobserved_count=46),
    "random": Problem(40, [1.0], EMULATED, noise="internal"),
    "fallback": Problem(40, [1.0], EMULATED, add_square_wave),
    "forecasts": Problem(20, [1.0], EMULATED, forecast=lambda normals: np.sin(200 * normals[:, 0])),
    "simulation": Problem(100, [1.0], EMULATED | {"max_evaluations": 600}, noise="simulated"),
}

# File stem: its problem, and the round that it waits for.
RUNS = {
    "kalman": ("curved", 1),
    "kalman-pooled-rounds": ("pooled", 2),
    "evaluation": ("sweeps", 1),
    "sweeps-tempered": ("sweeps", 2),
    "sweeps-resampled": ("resampling", 1),
    "search": ("sweeps", 7),
    "sweeps-pooled-draws": ("sweeps", 9),
    "importance": ("sweeps", 13),
    "emulation": ("emulation", 2),
    "emulation-corrected-members": ("corrected", 4),
    "emulation-random-model": ("random", 3),
    "fallback": ("fallback", 8),
    "forecasts": ("forecasts", 3),
    "simulation": ("simulation", 4),
}
# Checkpoints of `fit`, interrupted once the round's first FINISHED_MEMBER_COUNT members were in the journal.
INTERRUPTED_FITS = {"grown-kalman": ("kalman", 2), "grown-sweeps": ("sweeps", 4)}
FINISHED_MEMBER_COUNT = 30
RESULTS = {f"result-{name}": name for name in ("kalman", "sweeps", "emulation", "forecasts", "simulation")}
