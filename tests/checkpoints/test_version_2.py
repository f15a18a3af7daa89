"""Files of format version 2 open and resume. Running this file writes the samples."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import faki
from tests.test_devices import reduce_iteration_counts  # noqa: F401
from tests.widths import assert_width, compute_grid_moments

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

FORMATS = Path(__file__).parent / "formats"
MEMBERS = faki.Prior({"a": stats.norm(), "n": stats.randint(0, 4), "c": 2.0}).sample(16, seed=0)
Y = {"sum": 3.0, "first": 0.5}
CASES = {"emulation": ({"emulator": "auto", "draws": 50}, 1), "sweep": ({"moves": 1, "refine": 2}, 2)}


def model(x):
    return {"later": x[:, 0] * x[:, 2], "first": x[:, 0], "sum": x[:, 0] + x[:, 1]}


def build_inversion(name, forward=model, **settings):
    return faki.FAKI(forward, faki.likelihoods.student_t(0.2), seed=0, **CASES[name][0] | settings)


def fit_simulator(budget, draws, checkpoint):
    method = faki.GEKI(lambda x, rng: rng.normal(x, 0.5), emulator="auto", max_evaluations=budget, draws=draws, seed=0)
    return method.fit(faki.Prior({"a": stats.norm()}).sample(50, seed=0), [1.0], checkpoint=checkpoint)


@pytest.mark.parametrize("name", CASES)
def test_run_resumes(name, tmp_path):
    assert faki.load(FORMATS / f"{name}-2.faki").round == CASES[name][1]
    shutil.copy(FORMATS / f"{name}-2.faki", tmp_path / "run.faki")
    result = build_inversion(name).fit(MEMBERS, Y, checkpoint=tmp_path / "run.faki")
    assert result.converged and abs(np.median(result.samples[:, :2].sum(1)) - 3) < 0.5
    more = build_inversion(name, draws=320).fit(
        MEMBERS, Y, checkpoint=tmp_path / "run.faki"
    )  # enough to tell the width
    points = np.mgrid[-4:4:801j, 0:4].reshape(2, -1).T
    a, n = points.T
    noise = stats.t(4, scale=0.2)
    weights = stats.norm.pdf(a) * noise.pdf(Y["first"] - a) * noise.pdf(Y["sum"] - a - n)
    assert_width(more.std[:2], compute_grid_moments(points, weights)[1], 80)


def test_learnt_density_opens_and_resumes_with_larger_budget_or_other_draws(tmp_path):
    stored, path = faki.load(FORMATS / "simulation-2.faki").result(), tmp_path / "run.faki"
    shutil.copy(FORMATS / "simulation-2.faki", path)
    assert np.array_equal(fit_simulator(150, 50, path).samples, stored.samples)
    assert len(fit_simulator(200, 50, path).runs) == 200
    result = fit_simulator(200, 500, path)
    assert result.samples.shape == (500, 1) and np.array_equal(result.runs.outputs[:150], stored.runs.outputs)
    assert result.mean[0] == pytest.approx(0.8, abs=0.2) and result.std[0] == pytest.approx(0.2**0.5, rel=0.25)


def test_result_opens():
    result = faki.load(FORMATS / "result-2.faki")
    assert result.output_names == ["sum", "first", "later"] and len(result.runs) == result.n_evaluations
    np.testing.assert_allclose(result.outputs[:, 2], 2 * result.samples[:, 0], atol=0.05)
    assert result.verdict in result.summary()


@pytest.mark.usefixtures("reduce_iteration_counts")
def test_emulated_fit_that_is_interrupted_in_round_ends_bit_for_bit(tmp_path):
    calls = []

    def one(x):
        calls.append(x)
        if len(calls) == 22:
            raise KeyboardInterrupt
        return {name: value[0] for name, value in model(x[None]).items()}

    with pytest.raises(KeyboardInterrupt):
        build_inversion("emulation", faki.per_member(one)).fit(MEMBERS, Y, checkpoint=tmp_path / "run")
    resumed = build_inversion("emulation", faki.per_member(one)).fit(MEMBERS, Y, checkpoint=tmp_path / "run")
    assert len(calls) == resumed.n_evaluations + 1
    assert np.array_equal(resumed.samples, build_inversion("emulation").fit(MEMBERS, Y).samples)


if __name__ == "__main__":
    for case, (_, rounds) in CASES.items():
        run = build_inversion(case).start(MEMBERS, Y)
        for _ in range(rounds):
            run.tell(model(run.ask()))
        run.save(FORMATS / f"{case}-2.faki")
    build_inversion("emulation").fit(MEMBERS, Y).save(FORMATS / "result-2.faki")
    fit_simulator(150, 50, FORMATS / "simulation-2.faki")
