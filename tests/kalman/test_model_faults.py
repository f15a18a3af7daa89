"""Models and dtypes that Kalman steps would otherwise mistake for information or for nonlinearity."""

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

SLOPES = np.array([[1, 0.5], [0.3, -1], [1, 1], [2, 0]]).T
Y = [0.12, -0.04, 0.18, 0.2]
PRIOR = faki.Prior({"a": stats.norm(), "b": stats.norm()})


@pytest.mark.parametrize("shifter", ["auto", "stochastic"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_batch_normalisation_raises_model_error(dtype, shifter):
    def normalise_batch(x):
        return (x - x.mean(0)) / x.std(0) @ SLOPES.astype(dtype)

    with pytest.raises(faki.ModelError, match="other members of its batch"):
        faki.FAKI(normalise_batch, 0.01, shifter=shifter, seed=0).fit(PRIOR.sample(100, seed=0).values.astype(dtype), Y)


@pytest.mark.parametrize(
    ("forward", "y", "options"),
    [
        (lambda x: x @ SLOPES, Y, {"shifter": "stochastic"}),
        (lambda x: x @ SLOPES, Y, {"inflation": 1.5, "schedule": 6}),
        (lambda x: np.exp(x / 200) * 200, [400.0, 400.0], {}),  # the slope drifts over many nearly linear steps
        (lambda x: np.where(x > 8, 100 * x - 792, x), [50.0, 50.0], {"schedule": 3}),  # one step crosses the kink
    ],
)
def test_models_of_single_members_pass_contraction_test(forward, y, options):
    assert faki.EKI(forward, 0.01, seed=0, **options).fit(PRIOR.sample(20, seed=0), y).converged


@pytest.mark.parametrize(("method", "is_bare"), [(faki.EKI, True), (faki.FAKI, False)])
@pytest.mark.parametrize(("origin", "is_coarse"), [(59_000.0, True), (0.0, False)])
def test_float32_spacing_above_posterior_sd_is_named(origin, is_coarse, method, is_bare):
    members = faki.Prior({"epoch": stats.norm(origin + 0.3, 0.05), "mass": 7.0}).sample(100, 0, like=torch.zeros(1))
    inversion = method(lambda x: (x[:, :1].double() - origin).repeat(1, 3), 0.001**2, seed=0)
    result = inversion.fit(members.values if is_bare else members, [0.3164, 0.3155, 0.3173])
    assert ("precision" in get_findings_by_code(result)) == is_coarse == (result.verdict == "unreliable")
    assert not {"nonlinear", "collapsed"} & set(get_findings_by_code(result))
    assert ("float32" in " ".join(result.warnings)) == is_coarse
