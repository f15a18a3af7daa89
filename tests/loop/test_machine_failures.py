"""A timeout or a kill says nothing about the parameters: the result is right, or an error names the cause."""

import numpy as np
import pytest
from scipy import stats

import faki

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

PRIOR = faki.Prior({"a": stats.norm(), "b": stats.norm()})
NOISE_VARIANCE = 0.2**2


def create_model(is_slow):
    def simulate(x):
        if is_slow(x):
            raise TimeoutError("no result after 60 s")
        return x[:1]

    return faki.per_member(simulate)


def assert_is_posterior(samples, y, member_count):
    """Within four standard errors of `member_count` independent draws."""
    variance = 1 / (1 + 1 / NOISE_VARIANCE)
    standardised = (samples - [y * variance / NOISE_VARIANCE, 0]) / [variance**0.5, 1]
    assert abs(standardised.mean(0)).max() < 4 / member_count**0.5
    assert abs(standardised.std(0) - 1).max() < 4 / (2 * member_count) ** 0.5


@pytest.mark.parametrize("column", [0, 1], ids=["observed", "unobserved"])
@pytest.mark.parametrize("settings", [{}, {"schedule": 1}, {"moves": 1}, {"emulator": "auto"}], ids=str)
def test_timeouts_in_posterior_raise_and_resume_with_right_result(tmp_path, settings, column):
    members = PRIOR.sample(60, seed=0)

    def fit(is_slow):
        inversion = faki.EKI(create_model(is_slow), NOISE_VARIANCE, seed=0, **settings)
        return inversion.fit(members, [0.5], checkpoint=tmp_path / "run")

    with pytest.raises(faki.ModelError, match=r"(?s)timed out or were killed.*cut the posterior.*after 60 s"):
        fit(lambda x: x[column] > 0.6)
    assert_is_posterior(fit(lambda x: False).samples, 0.5, 60)


@pytest.mark.parametrize("settings", [{}, {"emulator": "auto"}], ids=str)
def test_timeouts_outside_posterior_do_not_bias_it(settings):
    """The slow region depends on `b`, so leaving its members out of the prior would shift the posterior of `b`."""
    model, member_count = create_model(lambda x: x[0] > -0.2 and x[1] > 0), 100 if settings else 1000
    result = faki.EKI(model, NOISE_VARIANCE, seed=0, **settings).fit(PRIOR.sample(member_count, seed=0), [-1.5])
    assert len(result.history[0].failed) > 0.2 * member_count
    assert_is_posterior(result.samples, -1.5, 1000)


def test_timeouts_are_recognised_through_wrapping_function():
    model = create_model(lambda x: x[0] > 0.6)
    with pytest.raises(faki.ModelError, match="timed out or were killed"):
        faki.EKI(lambda x: 1.0 * model(x), NOISE_VARIANCE, seed=0).fit(PRIOR.sample(60, seed=0), [0.5])


def test_transient_timeouts_are_retried_and_change_nothing():
    attempted = set()

    def is_first_attempt(x):
        return not (x.tobytes() in attempted or attempted.add(x.tobytes()))

    models = (create_model(is_first_attempt), create_model(lambda x: False))
    actual, expected = (faki.EKI(model, 0.1, seed=0).fit(PRIOR.sample(20, seed=0), [0.5]) for model in models)
    np.testing.assert_array_equal(actual.samples, expected.samples)


def test_timed_out_run_is_not_reused_as_failure():
    members = PRIOR.sample(20, seed=0)
    model = create_model(lambda x: x[0] == members.values[3, 0])
    result = faki.EKI(model, 0.1, schedule=1, seed=0).fit(members, [0.5])
    assert result.history[0].failed == (3,) and len(result.runs) == 20
    runs = faki.EKI(None, 0.1, emulator="auto", seed=0).start(members, [0.5], reuse=result).result().runs
    np.testing.assert_array_equal(runs.parameters, np.delete(members.values, 3, 0))


@pytest.mark.parametrize(("marker", "row_count"), [(-999, 1), (-9999.9, 40), (9999, 1)])
def test_missing_value_marker_in_outputs_fails_its_member(marker, row_count):
    def fit(missing_value):
        def simulate(x):
            outputs = 100 + 20 * x
            outputs[:row_count, 0] = missing_value
            return outputs

        return faki.EKI(simulate, 1.0, schedule=2, seed=0).fit(PRIOR.sample(100, seed=0), [110.0, 116.0])

    np.testing.assert_array_equal(fit(marker).samples, fit(np.nan).samples)


def test_value_of_marker_among_similar_outputs_is_used():
    inversion = faki.EKI(lambda x: np.maximum(-990 + 20 * x, -999), 1.0, schedule=1, seed=0)
    assert not inversion.fit(PRIOR.sample(20, seed=0), [-990.0, -990.0]).history[0].failed
