"""Models that fail, misbehave or are degenerate, for each of the three methods."""

import numpy as np
import pytest

import faki

pytestmark = [
    pytest.mark.filterwarnings("ignore::faki.InversionWarning"),
    pytest.mark.parametrize("method", ["FAKI", "EKI", "GEKI"]),
]
ERRORS = {"FAKI": 5, "EKI": 5, "GEKI": 12}  # GEKI adds the error of its regression to that of the draws


def edit_outputs(edit):
    def wrap(model):
        def forward(x, rng):
            outputs = model(x, rng)
            edit(outputs, rng)
            return outputs

        return forward

    return wrap


def test_fifth_of_members_failing_at_random_leaves_posterior(linear, method):
    def fail(outputs, rng):
        outputs[rng.random(len(outputs)) < 0.2, rng.integers(6)] = rng.choice([np.nan, np.inf, -np.inf])

    result = linear.inversion(method, edit_outputs(fail)).fit(linear.members(2000), linear.y)
    assert linear.recovered(result.samples, errors=ERRORS[method] + 1) and len(result.samples) == 2000
    assert result.diagnostics["failed"] / result.n_evaluations == pytest.approx(0.2, abs=0.02)
    assert any(f"{result.diagnostics['failed']} failed" in warning for warning in result.warnings)


@pytest.mark.parametrize("value", [1e200, -3e30, 1e6])
def test_extreme_output_is_reported_and_does_not_affect_other_members(linear, method, value):
    def spoil(outputs, rng):
        outputs[7, 2] = value

    result = linear.inversion(method, edit_outputs(spoil)).fit(linear.members(1000), linear.y)
    assert linear.recovered(result.samples, errors=ERRORS[method])
    assert {record.absurd for record in result.history} == {(7,)}
    assert any("absurd" in warning for warning in result.warnings)


@pytest.mark.parametrize(("failed", "value"), [(20, np.nan), (11, np.inf), (20, 1e200)])
def test_too_many_failures_raise_and_leave_run_unchanged(linear, method, failed, value):
    run, twin = (linear.inversion(method).start(linear.members(20), linear.y) for _ in range(2))
    good = linear.simulate(run.ask(), np.random.default_rng(0))
    bad = good.copy()
    bad[:failed] = value
    with pytest.raises(faki.ModelError, match=rf"(?s){failed} of 20 .*member 0, with x0=0.3455.*out of memory"):
        run.tell(bad, {0: "out of memory"})
    run.tell(good)
    twin.tell(good)
    np.testing.assert_array_equal(run.ask(), twin.ask())


def test_missing_observations_and_dead_outputs_are_left_out_and_named(linear, method):
    def blank(outputs, rng):
        outputs[:, 4] = np.nan

    y = dict(zip("abcdef", linear.y, strict=True)) | {"b": np.nan}
    result = linear.inversion(method, edit_outputs(blank)).fit(linear.members(2000), y)
    assert linear.recovered(result.samples, keep=[0, 2, 3, 5], errors=ERRORS[method])
    assert result.diagnostics["left_out"] == ["b", "e"] and result.diagnostics["failed"] == 0
    said = {finding.code: finding.seen for finding in result.findings}
    assert "'b'" in said["missing"] and "'e'" in said["left_out"]


def test_constant_and_repeated_outputs_parameters_and_members(linear, method):
    def forward(x, rng):
        assert (x[:, 3] == 0.1).all()
        outputs = x[:, :3] + (method == "GEKI") * rng.normal(size=(len(x), 3))
        return np.c_[outputs, outputs[:, 0], np.full(len(x), 5.0)]

    members = np.c_[np.tile(linear.members(500), (2, 1)), np.full(1000, 0.1)]
    inversion = (
        faki.GEKI(forward, seed=0) if method == "GEKI" else getattr(faki, method)(forward, [2, 1, 1, 2, 1], seed=0)
    )
    result = inversion.fit(members, [1, 1, 1, 1, 5])
    assert (result.samples[:, 3] == 0.1).all()
    np.testing.assert_allclose(result.mean[:3], 0.5, atol=0.15)
    np.testing.assert_allclose(result.std[:3], 0.5**0.5, atol=0.1)


def test_editing_input_and_reusing_buffer_have_no_effect(linear, method):
    buffer = np.empty((50, 6))

    def untidy(model):
        def forward(x, rng):
            buffer[:] = model(x, rng)
            x[:] = np.nan
            return buffer

        return forward

    options = {} if method == "GEKI" else {"moves": 1, "refine": 2}
    members = linear.prior.sample(50, seed=0)
    tidy = linear.inversion(method, **options).fit(members, linear.y)
    np.testing.assert_array_equal(
        linear.inversion(method, untidy, **options).fit(members, linear.y).samples, tidy.samples
    )


def test_unbatched_and_transposed_models_get_shapes_and_fix(linear, method):
    with pytest.raises(ValueError, match=r"\(6, 20\).*\(20, 6\).*transposed.*per_member"):
        linear.inversion(method, lambda model: lambda x, rng: model(x, rng).T).fit(linear.members(20), linear.y)
    with pytest.raises(faki.ModelError, match=r"(?s)\(20, 3\).*per_member"):
        linear.inversion(method, lambda model: lambda x: linear.matrix @ x).fit(linear.members(20), linear.y)


def test_fewer_members_than_parameters_stay_in_their_span_and_say_so(make_linear, method):
    linear = make_linear(d=30)
    members = linear.members(12)
    result = linear.inversion(method).fit(members, linear.y)
    assert np.linalg.matrix_rank(np.r_[members, result.samples] - members.mean(0), tol=1e-8) == 11
    assert any("span of the ensemble" in warning for warning in result.warnings)


@pytest.mark.parametrize("cap", [{"max_iterations": 2}, {"max_evaluations": 299}])
def test_cap_is_named_and_run_has_not_converged(linear, method, cap):
    with pytest.warns(faki.InversionWarning, match=next(iter(cap))):
        result = linear.inversion(method, **cap).fit(linear.members(100), linear.y)
    assert not result.converged and result.n_evaluations == 200 and result.betas[-1] < 1
