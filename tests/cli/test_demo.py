import re

import numpy as np
from matplotlib.image import imread

from experiments.problems import rosenbrock
from faki.cli.demo import draw_exact_samples


def test_demo_prints_table_and_draws_picture(faki):
    status, out, err = faki("demo")
    assert (status, err) == (0, "")
    rows = {
        method: rest
        for method, *rest in re.findall(r"^([A-Za-z ]+?) +\d+ +([\d,]+) +([\d.]+) +(\w+)$", out, re.MULTILINE)
    }
    eki, faki, emulated = (int(rows[method][0].replace(",", "")) for method in ("EKI", "FAKI", "FAKI with emulator"))
    assert emulated < faki < eki / 2
    assert [verdict == "reliable" for *_, verdict in rows.values()] == [False, True, True]
    assert imread("faki-demo.png").std() > 0


def test_exact_draws_agree_with_benchmark():
    rng, count = np.random.default_rng(0), 100_000
    actual, reference = draw_exact_samples(count, rng), rosenbrock.sample_posterior(count, rng)
    actual, reference = (np.hstack([f := rosenbrock.forward(x), f**2]) for x in (actual, reference))
    assert (np.abs(actual.mean(0) - reference.mean(0)) < 4 * reference.std(0) * np.sqrt(2 / count)).all()
