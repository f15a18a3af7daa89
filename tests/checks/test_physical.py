"""Findings are about the parameters themselves, however the prior's coordinates mix them."""

import numpy as np
import pytest
from scipy import stats

import faki
from faki.labels.names import format_by_entry

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

CORRELATION = np.array([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]])
NORMAL = faki.Prior({"k": stats.multivariate_normal(cov=CORRELATION)})
PRIORS = {
    "normal": lambda: NORMAL,
    "field": lambda: faki.Prior({"k": faki.Field(np.array([[0], [0.02], [50]]), 1)}),
    "transform": lambda: faki.Prior.from_transform(lambda z: z @ np.linalg.cholesky(CORRELATION).T, 3, NORMAL.names),
    "learnt": lambda: faki.Prior.from_samples(NORMAL.sample(2000, seed=1)),
    "low rank": lambda: faki.Prior.from_samples(NORMAL.sample(2000, seed=1), groups=[0, 0, 1]),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_parameter_correlated_with_observed_one_is_informed_and_shifted(kind):
    members = PRIORS[kind]().sample(400, seed=0)
    near, far = (faki.EKI(lambda x: x[:, :1], 0.01, schedule=1, seed=0).fit(members, [y]) for y in (0.0, 6.0))
    assert near.diagnostics["uninformed"] == ["k[2]"]
    assert far.diagnostics["outside_prior"] == ["k[0]", "k[1]"]


def test_uninformed_cells_are_distant_and_counted():
    members = faki.Prior({"k": faki.Field((300,), 5)}).sample(100, seed=0)
    near = faki.DistanceLocalisation(range(300), [0], 25)
    result = faki.EKI(lambda x: x[:, :1], 0.01, localisation=near, schedule=1, seed=0).fit(members, [0.0])
    named = set(result.diagnostics["uninformed"])
    assert set(result.names[25:]) <= named <= set(result.names[6:])
    assert f"{len(named)} of the 300 values of 'k'." in result.warnings[0]


def test_few_names_are_listed_and_many_of_one_entry_are_counted():
    names = ["rate", *(f"k[{i}]" for i in range(20))]
    assert format_by_entry(names[:3], names) == "'rate', 'k[0]', 'k[1]'"
    assert format_by_entry(names[:11], names) == "10 of the 20 values of 'k', 'rate'"


def test_linear_emulator_is_exact_when_half_of_runs_are_rank_deficient():
    members = faki.Prior({"k": faki.Field((60,), 3)}).sample(20, seed=0)
    inversion = faki.EKI(
        lambda x: x[:, ::6], 0.04, emulator="auto", draws=100, tolerance=1e-4, max_evaluations=100, seed=0
    )
    result = inversion.fit(members, np.zeros(10))
    assert result.diagnostics["emulator"]["kind"].startswith("linear") and result.error < 0.01
