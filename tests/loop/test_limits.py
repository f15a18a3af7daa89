"""Input past a limit is refused in one line, before any model run."""

import numpy as np
import pytest
from scipy import stats

import faki
from faki.numerics import limits

PRIOR = faki.Prior({"a": stats.norm(), "b": stats.norm()})


def fail_if_called(x):
    pytest.fail("the model was run")


def fit(members=30, outputs=2, **settings):
    return faki.EKI(fail_if_called, 1.0, **settings).fit(PRIOR.sample(members, seed=0), np.zeros(outputs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(emulator="auto", draws=10**10), "draws=10,000,000,000.*limit"),
        (lambda: fit(refine="auto", draws=10**8), "draws=100,000,000.*3.2 GB.*1.0 GB"),
        (lambda: fit(schedule=10**10), "schedule.*limit"),
        (lambda: fit(members=10**4, outputs=10**4), "10,000 members with 10,000 outputs"),
        (lambda: fit(members=10**12), "members of 2 parameters.*GB"),
        (lambda: faki.pseudo_marginal(fail_if_called, PRIOR, draws=10**10), "draws=10,000,000,000"),
        (lambda: faki.pseudo_marginal(fail_if_called, PRIOR, chains=10**10), "chains=10,000,000,000"),
        (lambda: faki.abc_log_likelihood([0.0, 1.0], 0.0, 1.0, steps=10**10), "steps.*limit"),
    ],
)
def test_too_much_is_refused_at_once(monkeypatch, call, message):
    monkeypatch.setattr(limits, "get_memory_limit", lambda: 10**9)
    with pytest.raises(ValueError, match=message) as error:
        call()
    assert "\n" not in str(error.value)


def test_cap_on_process_lowers_limit(monkeypatch):
    resource = pytest.importorskip("resource")
    assert limits.get_memory_limit() > 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (12345, resource.RLIM_INFINITY))
    assert limits.get_memory_limit() == 12345
