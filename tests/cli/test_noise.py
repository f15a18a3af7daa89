import inspect
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import faki as library
from faki.cli.observations import LIKELIHOODS

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

UNKNOWN = '{ distribution = "loguniform", low = 0.1, high = 2 }'
PRIOR = stats.loguniform(0.1, 2)
TABLE = "name,value,error,limit,site\nat_0,1,0.2,1,a\nat_1,3,0.3,,b\nat_2,4,0.4,,b\n"
ERROR = np.array([0.2, 0.3, 0.4])
CONTROL = np.random.default_rng(0).normal(size=(12, 3)).round(3)


@pytest.fixture
def project(line):
    Path("data.csv").write_text(TABLE)
    np.savetxt("control.csv", CONTROL[:, ::-1], "%.3f", ",", header="at_2,at_1,at_0", comments="")
    line.edit('"normal", mean = 0, sd = 2', '"uniform", low = 0.5, high = 3')
    line.edit('"normal", mean = 1, sd = 1', '"uniform", low = 0.5, high = 2')
    return line


def test_likelihood_schemas_match_signatures():
    for name, (needed, optional) in LIKELIHOODS.items():
        arguments = inspect.signature(getattr(library.likelihoods, name)).parameters
        assert (*needed, *optional) == tuple(arguments)
        assert needed == tuple(key for key, kind in arguments.items() if kind.default is kind.empty)
    assert set(library.likelihoods.__all__) == LIKELIHOODS.keys()


@pytest.mark.parametrize(
    ("noise", "gamma"),
    [
        ('sd = "error"', lambda _: ERROR**2),
        (f'sd = {UNKNOWN}\ngroups = "site"', lambda _: library.UnknownNoise(PRIOR, ["a", "b", "b"])),
        (f'sd = {UNKNOWN}\nknown_sd = "error"', lambda _: library.UnknownNoise(PRIOR, known=ERROR**2)),
        (f"sd = {UNKNOWN}\nknown = 0.2", lambda _: library.UnknownNoise(PRIOR, known=[0.2] * 3)),
        ('likelihood = "student_t"\nscale = "error"\ndf = 3', lambda likelihoods: likelihoods.student_t(ERROR, 3)),
        ("internal_variability = true\nnoise = 0.2", lambda _: library.InternalVariability(noise=0.2)),
        (
            'internal_variability = true\ncontrol = "control.csv"\nwindows = 4\nsd = "error"',
            lambda _: library.InternalVariability(CONTROL, windows=4, noise=ERROR**2),
        ),
        ('likelihood = "poisson"', lambda likelihoods: likelihoods.poisson()),
        ('likelihood = "negative_binomial"\ndispersion = 2', lambda likelihoods: likelihoods.negative_binomial(2)),
        (f'likelihood = "lognormal"\nsd = {UNKNOWN}', lambda likelihoods: likelihoods.lognormal(PRIOR)),
        (
            'likelihood = "censored"\nsd = 1\nlower = "limit"',
            lambda likelihoods: likelihoods.censored(1, [1, -np.inf, -np.inf]),
        ),
        (
            'likelihood = "autocorrelated"\nsd = 1\ncorrelation = -0.5',
            lambda likelihoods: likelihoods.autocorrelated(1, -0.5),
        ),
    ],
    ids=lambda value: value[:26] if isinstance(value, str) else "",
)
def test_project_run_matches_python_api(faki, project, noise, gamma):
    project.edit("sd = 0.5", noise)
    while faki("ask").status == 0:
        Path("out.csv").write_text("\n".join(project.compute_output_lines()))
        assert faki("tell", "out.csv").status == 0
    prior = library.Prior({"slope": stats.uniform(0.5, 2.5), "offset": stats.uniform(0.5, 1.5)})
    inversion = library.EKI(
        lambda x: x[:, :1] * np.arange(3) + x[:, 1:], gamma(library.likelihoods), seed=3, schedule=2
    )
    result = inversion.fit(prior.sample(12, 3), [1, 3, 4])
    assert_allclose(project.read_posterior()[:, :2], result.samples, rtol=1e-6)
    assert_array_equal(Path("faki-run/posterior.csv").read_text().split()[0].split(",")[3:], result.noise_names)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ('likelihood = "student"', "did you mean 'student_t'"),
        ('likelihood = "student_t"\nsd = 1', "noise.sd is not a known key"),
        ('likelihood = "lognormal"\nsd = "eror"', "the observations lack; did you mean 'error'"),
        ('likelihood = "lognormal"\nsd = "limit"', "line 3: the sd of this observation, in the column 'limit'"),
        ('likelihood = "autocorrelated"\nsd = 1\ncorrelation = 1', "must be a number above -1 and below 1"),
        (f'likelihood = "autocorrelated"\nsd = 1\ncorrelation = {UNKNOWN}', "that lies between -1 and 1"),
        ('sd = { distribution = "poisson", mean = 1 }', "needs a continuous distribution"),
        ('sd = 1\ngroups = "site"', "noise.groups is not a known key here"),
        (f'sd = {UNKNOWN}\ngroups = "limit"', "line 3: the column 'limit' is empty"),
    ],
    ids=lambda value: value[-20:],
)
def test_invalid_noise_config_reports_key(faki, project, noise, message):
    project.edit("sd = 0.5", noise)
    status, _, err = faki("run")
    assert status == 2 and message in err


@pytest.mark.parametrize(
    ("noise", "old", "new"),
    [
        (f"sd = {UNKNOWN}", "high = 2 }", "high = 3 }"),
        (f'likelihood = "lognormal"\nsd = {UNKNOWN}', "low = 0.1", "low = 0.2"),
        ('likelihood = "student_t"\nscale = "error"\ndf = 3', "df = 3", "df = 4"),
        ('internal_variability = true\ncontrol = "control.csv"\nwindows = 4', "windows = 4", "windows = 5"),
    ],
)
def test_changed_noise_does_not_resume_run(faki, project, noise, old, new):
    project.edit("sd = 0.5", noise)
    assert faki("ask").status == 0
    project.edit(noise, noise.replace(old, new))
    status, _, err = faki("ask")
    assert status == 2 and "differs in" in err and "move faki-run away" in err


def test_sd_column_is_rejected_as_variances(faki, project):
    project.edit("error", "sd", "data.csv")
    project.edit("sd = 0.5", f'sd = {UNKNOWN}\nknown = "sd"')
    assert "takes variances" in faki("ask").err
    project.edit("known", "known_sd")
    assert faki("ask").status == 0


def test_data_outside_support_fail_before_model_runs(faki, line):
    line.edit("sd = 0.5", 'likelihood = "poisson"')
    status, _, err = faki("run")
    assert status == 2 and "at_0" in err and not Path("faki-run/round-000").exists()
