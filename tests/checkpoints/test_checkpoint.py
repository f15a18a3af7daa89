from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import faki
from faki.checkpoints import archive, locks
from faki.report.table import Table
from faki.runs import Runs

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

FORMATS = Path(__file__).parent / "formats"
PRIOR = faki.Prior({"a": stats.norm(0, 2), "b": stats.lognorm(1)})
TRANSFORM = faki.Prior.from_transform(lambda u: 2 * u, 2)
VALUES = PRIOR.sample(40, seed=0).values
DENSITY = faki.PriorSamples(VALUES, bounds=[(None, None), (0, None)], log_density=lambda x: -(x**2).sum(1))
Y = [0.2, 1.0, np.nan]


def forward(x):
    x = np.asarray(x, dtype=float)
    return np.c_[x[:, 1] - x[:, 0] ** 2, x[:, 0], x[:, 1]]


def summary(data):
    return data[:, :2]


def finish_run(run):
    while not run.done:
        run.tell(forward(run.ask()))
    return run.result()


def to_comparable(value):
    if isinstance(value, Runs):
        return [np.asarray(value.parameters), np.asarray(value.outputs)]
    return list(value) if isinstance(value, Table) else np.asarray(value)


@pytest.mark.parametrize(
    ("inversion", "members", "again"),
    [
        (faki.FAKI(None, 0.1, moves=1, refine=4, evidence="importance", seed=1), PRIOR.sample(40, 0), {}),
        (
            faki.EKI(None, faki.UnknownNoise(stats.expon()), refine=1, seed=1),
            TRANSFORM.sample(40, 0),
            {"prior": TRANSFORM},
        ),
        (faki.EKI(None, np.eye(3), refine=1, schedule=[0.5, 1], seed=1), DENSITY, {"prior": DENSITY}),
        (faki.GEKI(None, summary, max_iterations=3, seed=1), VALUES, {"summary": summary}),
        (faki.EKI(None, faki.BlockDiagonal([np.eye(2), 1.0]), seed=1), torch.tensor(VALUES).float(), {}),
        (faki.EKI(None, 1.0, localisation=faki.DistanceLocalisation([0, 1], [1, 0, 1], 3), seed=1), VALUES, {}),
    ],
)
def test_saving_and_loading_at_every_round_changes_no_bit(tmp_path, inversion, members, again):
    path = tmp_path / "run.faki"
    run = inversion.start(members, Y)
    while not run.done:
        run.save(path)
        run = faki.load(path, **again)
        run.tell(forward(run.ask()))
    run.result().save(tmp_path / "result.faki")
    loaded, straight = faki.load(tmp_path / "result.faki"), finish_run(inversion.start(members, Y))
    assert type(loaded.samples) is type(straight.samples) and loaded.samples.dtype == straight.samples.dtype
    public = [name for name in {*dir(loaded), *vars(loaded)} if name[0] != "_" and not callable(getattr(loaded, name))]
    np.testing.assert_equal(*({name: to_comparable(getattr(r, name)) for name in public} for r in (loaded, straight)))
    for name in again:
        with pytest.raises(ValueError, match=f"{name}="):
            faki.load(path)


def test_interrupted_run_resumes_and_finished_run_only_checks_model(tmp_path):
    row_counts = []

    def fit(model, seed=None, checkpoint=None):
        return faki.FAKI(model, 0.1, correction=None, seed=seed).fit(VALUES, Y, checkpoint=checkpoint)

    def interrupt_third_call(x):
        row_counts.append(len(x))
        if len(row_counts) == 3:
            raise KeyboardInterrupt
        return forward(x)

    with pytest.raises(KeyboardInterrupt):
        fit(interrupt_third_call, checkpoint=tmp_path / "run")
    for repeat_count in (1, 2):
        result = fit(interrupt_third_call, checkpoint=tmp_path / "run")
        assert (row_counts.count(40), row_counts.count(1)) == (result.n_iterations + 1, repeat_count)
    np.testing.assert_array_equal(result.samples, fit(forward, result.seed).samples)


def test_run_resumes_after_its_cap_is_raised(tmp_path):
    assert not faki.EKI(forward, 0.1, seed=0, max_iterations=2).fit(VALUES, Y, checkpoint=tmp_path / "run").converged
    resumed = faki.EKI(forward, 0.1, seed=0).fit(VALUES, Y, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.samples, faki.EKI(forward, 0.1, seed=0).fit(VALUES, Y).samples)


def test_refinement_can_be_added_to_finished_run(tmp_path):
    members, calls = PRIOR.sample(40, 0), []
    plain = faki.EKI(forward, 0.1, seed=0).fit(members, Y, checkpoint=tmp_path / "run")
    inversion = faki.EKI(lambda x: calls.append(len(x)) or forward(x), 0.1, refine=2, evidence="importance", seed=0)
    extended = inversion.fit(members, Y, checkpoint=tmp_path / "run")
    assert calls == [1, 40, 40, 40, 40] and extended.n_iterations == plain.n_iterations
    np.testing.assert_array_equal(extended.samples, inversion.fit(members, Y).samples)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": [0.2, 1.1, np.nan]}, "in: y."),
        ({"Gamma": 0.2}, "in: Gamma."),
        ({"members": PRIOR.sample(40, 1)}, "in: prior_samples."),
        ({"members": faki.Prior({"a": stats.norm(0, 3), "b": stats.lognorm(1)}).sample(40, 0)}, "in: prior;"),
        ({"ess": 0.6}, "ess (saved 0.5, given 0.6)"),
        ({"seed": 1}, "seed (saved 0, given 1)"),
        ({"flow": "maf"}, "in: flow"),
    ],
)
def test_changed_input_is_rejected_by_name(tmp_path, change, named):
    def fit(members, y, **options):
        faki.FAKI(forward, **options).fit(members, y, checkpoint=tmp_path / "run")

    inputs = {"members": PRIOR.sample(40, 0), "y": Y, "Gamma": 0.1, "seed": 0, "flow": "identity", "max_iterations": 1}
    fit(**inputs)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="holds another run") as error:
        fit(**inputs | change)
    assert named in str(error.value) and (tmp_path / "run").read_bytes() == before


@pytest.mark.parametrize("fault", ["cut", "flipped", "foreign", "newer"])
def test_damaged_or_newer_file_is_rejected_and_unchanged(tmp_path, monkeypatch, fault):
    path, run = tmp_path / "run", faki.EKI(None, 0.1).start(VALUES, Y)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + (fault == "newer"))
        run.save(path)
    data = path.read_bytes()
    flipped = data.replace(VALUES.tobytes()[:8], bytes(8))
    data = {"cut": data[:-200], "flipped": flipped, "foreign": b"my thesis", "newer": data}[fault]
    path.write_bytes(data)
    for action in (faki.load, run.save, lambda path: faki.EKI(forward, 0.1).fit(VALUES, Y, checkpoint=path)):
        with pytest.raises(ValueError, match="newer faki" if fault == "newer" else "damaged"):
            action(path)
    assert path.read_bytes() == data


def test_locked_checkpoint_is_rejected(tmp_path):
    with locks.hold_lock(tmp_path / "run.lock", ""), pytest.raises(ValueError, match="Another process"):
        faki.EKI(forward, 0.1).fit(VALUES, Y, checkpoint=tmp_path / "run")


def test_files_of_format_version_1_open_whole():
    """A run saved in the middle of its sweeps, and its result. These files are never made again."""
    run, saved = faki.load(FORMATS / "run-1.faki"), faki.load(FORMATS / "result-1.faki")
    assert run.names == saved.names == ["a", "b"] and run.history == saved.history[: len(run.history)]
    assert saved.samples.shape == (12, 2) and saved.converged and saved.diagnostics["left_out"] == [2]
    result = finish_run(run)
    assert result.converged and result.n_evaluations == saved.n_evaluations
    assert result.log_evidence == saved.log_evidence
    np.testing.assert_allclose(result.prior_samples, saved.prior_samples)
    assert "FAKI" in saved.summary()
