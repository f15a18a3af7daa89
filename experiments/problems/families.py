"""Problems drawn at random from families whose posterior is known exactly.

A block has one parameter t that enters nonlinearly, and standard normal ones z that enter linearly given t:
G = a(t) + B(t) z. The marginal of t then lies on a grid, and z is Gaussian given t. A problem is several blocks side
by side. Half of the problems are seen through a random rotation of all parameters, and the others have uniform and
lognormal priors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

import faki
from experiments.harness.score import DRAWS
from experiments.problems.published import Benchmark

Terms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # from (n, 1) t to (n, m) a and (n, m, k) B

_GRID = np.linspace(-6, 6, 12_001)


@dataclass(frozen=True)
class Block:
    terms: Terms
    sd: float

    @property
    def size(self) -> int:
        return 1 + self.terms(np.zeros((1, 1)))[1].shape[2]

    def forward(self, u: np.ndarray) -> np.ndarray:
        offset, design = self.terms(u[:, :1])
        return (offset + np.einsum("nmk,nk->nm", design, u[:, 1:])) / self.sd

    def posterior(self, y: np.ndarray, rng: np.random.Generator, count: int = DRAWS) -> tuple[np.ndarray, float]:
        """Exact draws and the log evidence, for data with unit noise."""
        grid, spacing = _GRID, _GRID[1] - _GRID[0]
        log_density = self.given(grid[:, None], y)[0]
        held = grid[log_density > log_density.max() - 30]
        grid, spacing = np.linspace(held[0] - spacing, held[-1] + spacing, len(_GRID), retstep=True)
        log_density, mean, precision = self.given(grid[:, None], y)
        total = logsumexp(log_density)
        cells = rng.choice(len(grid), count, p=np.exp(log_density - total))
        linear = draw_gaussians(mean[cells], precision[cells], rng)
        return np.column_stack([grid[cells], linear]), float(total + np.log(spacing))

    def given(self, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The joint log density of y and each row of t, and the mean and precision of z given both."""
        offset, design = (part / self.sd for part in self.terms(t))
        precision = np.eye(design.shape[2]) + design.transpose(0, 2, 1) @ design
        pull = np.einsum("nmk,nm->nk", design, y - offset)
        mean = np.linalg.solve(precision, pull[..., None])[..., 0]
        squares = ((y - offset) ** 2).sum(1) - (pull * mean).sum(1) + np.linalg.slogdet(precision)[1]
        return -(squares + (t**2).sum(1) + (len(y) + t.shape[1]) * np.log(2 * np.pi)) / 2, mean, precision


def draw_gaussians(means: np.ndarray, precisions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    roots = np.linalg.cholesky(np.linalg.inv(precisions))
    return means + np.einsum("nij,nj->ni", roots, rng.standard_normal(means.shape))


def _draw_curve(shape: Callable[[np.ndarray, np.ndarray], np.ndarray], rng: np.random.Generator) -> Block:
    """A curve of unknown height, perhaps on an unknown baseline."""
    x, height = np.sort(rng.random(rng.integers(8, 40))), rng.uniform(1.5, 4)
    baseline = rng.random() < 0.5

    def terms(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curve = shape(t, x)
        return height * curve, np.stack([curve, np.full_like(curve, 0.5)][: 1 + baseline], axis=2)

    return Block(terms, 10 ** rng.uniform(-2, -0.5))


def _bend(rng: np.random.Generator) -> Block:
    square, cube, thin = rng.normal(0, 0.6), rng.normal(0, 0.1), 10 ** rng.uniform(0.5, 2.3)
    design = np.array([[thin], [0.0]])
    return Block(lambda t: (np.hstack([thin * (square * t**2 + cube * t**3), t]), np.tile(design, (len(t), 1, 1))), 1.0)


def _fold(centre: float, sd: float) -> Block:
    return Block(lambda t: ((t - centre) ** 2, np.zeros((len(t), 1, 0))), sd)


def _draw_line(rng: np.random.Generator) -> Block:
    slope = 10 ** rng.uniform(0, 1.3)
    return Block(lambda t: (slope * t, np.zeros((len(t), 1, 0))), 1.0)


_FAMILIES: dict[str, Callable[[np.random.Generator], Block]] = {
    "decay": lambda rng: _draw_curve(lambda t, x: np.exp(-2 * np.exp(0.7 * t) * x), rng),
    "saturation": lambda rng: _draw_curve(lambda t, x: x / (x + 0.3 * np.exp(t)), rng),
    "step": lambda rng: _draw_curve(lambda t, x: np.tanh((x - 0.5 - 0.15 * t) / 0.15), rng),
    "peak": lambda rng: _draw_curve(lambda t, x: np.exp(-(((x - ndtr(t)) / 0.15) ** 2)), rng),
    "wave": lambda rng: _draw_curve(lambda t, x: np.sin((10 + 2 * t) * x), rng),
    "bend": _bend,
    "fold": lambda rng: _fold(rng.normal(0, 0.3), 10 ** rng.uniform(-1.3, -0.5)),
    "line": _draw_line,
}


@dataclass(frozen=True)
class Exact(Benchmark):
    log_evidence: float
    unrotated: Callable[[np.ndarray], np.ndarray]  # from parameters to the blocks' own


@dataclass(frozen=True)
class BlockProblem(Exact):
    sample_posterior: Callable[[int], np.ndarray]  # any number of further exact draws


def draw_random_problem(seed: int) -> BlockProblem:
    """One to three blocks, with data drawn from the prior."""
    rng = np.random.default_rng([seed, 1])
    kinds = rng.choice(list(_FAMILIES), rng.integers(1, 4))
    blocks = [_FAMILIES[kind](rng) for kind in kinds]
    data = [block.forward(rng.standard_normal((1, block.size)))[0] for block in blocks]
    noisy = [clean + rng.standard_normal(len(clean)) for clean in data]
    return _assemble_problem("+".join(kinds), blocks, noisy, rng.random() < 0.5, rng)


def draw_nonlinear_problem(seed: int, sizes: tuple[int, int] = (2, 20)) -> BlockProblem:
    """Up to three nonlinear blocks, and linear ones for a size within `sizes`. The data come from the prior."""
    rng = np.random.default_rng([seed, 2])
    size, kinds, blocks = int(rng.integers(*sizes, endpoint=True)), [], []
    for kind in rng.choice([kind for kind in _FAMILIES if kind != "line"], rng.integers(1, 4)):
        if not blocks or sum(block.size for block in blocks) + 3 <= size:
            kinds.append(kind)
            blocks.append(_FAMILIES[kind](rng))
    blocks += [_draw_line(rng) for _ in range(size - sum(block.size for block in blocks))]
    data = [block.forward(rng.standard_normal((1, block.size)))[0] for block in blocks]
    noisy = [clean + rng.standard_normal(len(clean)) for clean in data]
    return _assemble_problem("+".join(kinds), blocks, noisy, rng.random() < 0.5, rng)


def draw_large_problem(seed: int) -> Exact:
    """23 to 37 parameters, in nonlinear blocks of any number, or else in three or one with linear ones for the rest."""
    rng = np.random.default_rng([seed, 3])
    size, nonlinear_count = int(rng.integers(23, 36)), (None, 3, 1)[seed % 3]
    kinds: list[str] = []
    blocks: list[Block] = []
    while sum(block.size for block in blocks) < size:
        choices = [kind for kind in _FAMILIES if kind != "line" or nonlinear_count is None]
        kinds.append(str(rng.choice(choices)) if nonlinear_count is None or len(blocks) < nonlinear_count else "line")
        blocks.append(_FAMILIES[kinds[-1]](rng))
    data = [block.forward(rng.standard_normal((1, block.size)))[0] for block in blocks]
    noisy = [clean + rng.standard_normal(len(clean)) for clean in data]
    return _assemble_problem("+".join(kind for kind in kinds if kind != "line"), blocks, noisy, rng.random() < 0.5, rng)


def build_multimodal_problem(count: int, size: int, seed: int) -> BlockProblem:
    """2 or 4 modes in `size` rotated dimensions. The signs of the first one or two `unrotated` columns tell them."""
    rng = np.random.default_rng([seed, count, size])
    folds = [_fold(centre, 0.1) for centre in (0.3, -0.2)[: count // 2]]
    lines = [_draw_line(rng) for _ in range(size - len(folds))]
    data = [np.array([2 / fold.sd]) for fold in folds] + [line.forward(rng.normal(size=(1, 1)))[0] for line in lines]
    return _assemble_problem(f"{count} modes in {size}", folds + lines, data, True, rng)


def _assemble_problem(
    name: str, blocks: list[Block], data: list[np.ndarray], rotated: bool, rng: np.random.Generator
) -> BlockProblem:
    parts = [block.posterior(y, rng) for block, y in zip(blocks, data, strict=True)]
    draws, ends = np.hstack([part for part, _ in parts]), np.cumsum([block.size for block in blocks])
    size = draws.shape[1]
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0] if rotated else np.eye(size)
    kinds = np.zeros(size, int) if rotated else np.asarray(rng.integers(3, size=size))
    kinds[[index for index in range(size) if index not in (0, *ends)]] = 0  # the linear ones stay normal
    marginals = [(stats.norm(), stats.lognorm(0.5), stats.uniform())[kind] for kind in kinds]

    def unrotated(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.choose(kinds, [x, 2 * np.log(x), ndtri(x)]) @ rotation

    def forward(x: np.ndarray) -> np.ndarray:
        return np.hstack([b.forward(u) for b, u in zip(blocks, np.split(unrotated(x), ends[:-1], axis=1), strict=True)])

    def to_parameters(draws: np.ndarray) -> np.ndarray:
        normal = draws @ rotation.T
        return np.choose(kinds, [normal, np.exp(normal / 2), ndtr(normal)])

    def sample_posterior(count: int) -> np.ndarray:
        return to_parameters(np.hstack([b.posterior(y, rng, count)[0] for b, y in zip(blocks, data, strict=True)]))

    prior = faki.Prior({f"x{index}": marginal for index, marginal in enumerate(marginals)})
    evidence = sum(log_evidence for _, log_evidence in parts)
    return BlockProblem(
        name, prior, forward, 1.0, np.concatenate(data), to_parameters(draws), evidence, unrotated, sample_posterior
    )
