import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.emulators.outputs import Limits
from faki.likelihoods.gamma_forms import bind_likelihood
from faki.likelihoods.likelihood import Data
from faki.numerics.arrays import Format

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")
NAN = np.nan


def test_log_prob_uses_distance_beyond_limit():
    y = np.array([1.0, 0, 0, 0])
    gamma = faki.likelihoods.inequalities([1, 2, 1, 0.5], [NAN, NAN, 0, -1], [NAN, 0, NAN, 1])
    likelihood = bind_likelihood(gamma, Data(torch.tensor(y), None, y.shape, Format.of(y)))
    outputs = torch.tensor([[1.0, -9, 9, 0.9], [3, 2, -3, 2], [1, 0, 0, -1.5]]).double()
    np.testing.assert_allclose(likelihood.log_prob(outputs, None, 1.0), stats.norm.logpdf(0) - np.array([0, 9, 0.5]))
    with pytest.raises(ValueError, match="cannot be above"):
        bind_likelihood(faki.likelihoods.inequalities(1, 2, 1), Data(torch.tensor(y), None, y.shape, Format.of(y)))


def test_slack_of_limit_cannot_hide_residual_of_measurement_of_same_output():
    root, far = torch.tensor([[0.5**0.5]]).double(), torch.tensor([100.0]).double()
    limits, one = Limits(root, 0 * far, -far, far), torch.ones(1, 1).double()
    residual = 3 / root  # both outputs are 3 above their data
    assert float(limits.optimise_slack(residual, one, one[0, 0])) == pytest.approx(3, abs=0.01)
    assert float(residual.square() - limits.compute_slack(residual)[0].square()) == pytest.approx(9)


@pytest.mark.parametrize(("size", "budget", "source"), [(30, 200, "emulator"), (500, 300, "model")])
def test_with_many_parameters_limit_holds_and_far_one_changes_nothing(size, budget, source):
    """Four independent standard normal outputs: one measured, one below 0, one in a range, and one with a far limit."""
    slopes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 4))).Q
    gamma = faki.likelihoods.inequalities([0.1, 0.05, 0.05, 0.05], [NAN, NAN, 0.5, NAN], [NAN, 0, 1.5, 8])
    members = faki.Prior({"k": stats.norm(np.zeros(size))}).sample(50, seed=0)
    inversion = faki.EKI(lambda x: x @ slopes, gamma, emulator="auto", max_evaluations=budget, draws=200, seed=0)
    result = inversion.fit(members, [1.0, 0, 1, 8])
    measured, below, ranged, free = (result.samples @ slopes).T
    assert result.output_source == source
    assert abs(measured.mean() - 0.99) < 0.08 and 0.06 < measured.std() < 0.2
    assert np.quantile(below, 0.9) < 0.2 and below.std() > 0.3
    assert np.mean((ranged > 0.3) & (ranged < 1.7)) > 0.9 and ranged.std() > 0.15
    assert 0.65 < free.std() < 1.35 and abs(free.mean()) < 0.5


def test_residual_is_measured_from_y_on_request():
    y, outputs = np.array([1.0, -2]), torch.tensor([[1.0, -9], [3, 1]]).double()
    gamma = faki.likelihoods.inequalities(1, less_than=[NAN, 0], residual_to="y")
    likelihood = bind_likelihood(gamma, Data(torch.tensor(y), None, y.shape, Format.of(y)))
    np.testing.assert_allclose(likelihood.log_prob(outputs, None, 1.0), stats.norm.logpdf(0) - np.array([0, 6.5]))


@pytest.mark.parametrize(("y", "limit"), [(np.float32(0.1), 0.1), (0.7, np.float32(0.7)), (0.1 + 0.2, 0.3)])
def test_value_at_rounded_detection_limit_is_censored(y, limit):
    data = Data(torch.tensor([float(y)], dtype=torch.float64), None, (1,), Format.of(y))
    likelihood = bind_likelihood(faki.likelihoods.censored(0.5, lower=limit), data)
    log_prob = likelihood.log_prob(torch.zeros(1, 1).double(), None, 1.0)
    assert float(log_prob) == pytest.approx(stats.norm.logcdf(limit / 0.5))
