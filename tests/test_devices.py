"""Every method on an imitated GPU, which notes what CUDA or Apple's MPS would refuse. See `imitate` for its limits."""

import pickle

import numpy as np
import pytest
import torch
from nflows import transforms
from scipy import stats
from torch import distributions as td

import faki
from experiments.speed.imitation import imitate
from experiments.speed.small_fits import predict_banana, run_emulator_fit, run_kalman_fit
from faki import likelihoods
from faki.emulators import network
from faki.emulators.emulated_model import EmulatorConfig
from faki.emulators.emulator import Training
from faki.emulators.posterior import SamplerConfig
from faki.emulators.warped_process import WarpedProcess
from faki.flows.maf import NeuralMAF
from faki.flows.nflows_maf import NflowsMAF
from faki.models.tasks import Task
from faki.neural_likelihood.density import DensityConfig
from faki.numerics import devices
from faki.sampling.mixture import MixtureConfig
from faki.sampling.optimisation import LeastSquaresConfig
from faki.sampling.smc import SMCConfig
from faki.sampling.transport import TransportConfig
from tests.phases.configs import override_config

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

requires_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

Y = [1.0, 0.0]


@pytest.fixture
def reduce_iteration_counts(monkeypatch):
    """Every kind of call is still made, but fewer times."""
    density = DensityConfig(min_steps=2, quick_step_factor=0.1, thorough_step_factor=0.1)
    override_config(monkeypatch, "simulation", density=density)
    transport = TransportConfig(shears=TransportConfig.shears[:1], mixture=MixtureConfig(max_components=2))
    smc, optimiser = SMCConfig(max_stages=1, max_iterations=1, transport=transport), LeastSquaresConfig(max_steps=2)
    counts = dict.fromkeys(["particle_count", "optimum_count", "population_size", "min_population_size"], 100)
    counts |= dict.fromkeys(["burn_in_trajectories", "cycle_trajectories", "restart_trajectories"], 1)
    sampler = SamplerConfig(
        **counts,
        **dict.fromkeys(["smc", "distant_smc", "cycle"], smc),
        mode_search=optimiser,
        ridge_search=optimiser,
        cycle_counts=(1, 1),
        population_chain_count=50,
    )
    override_config(monkeypatch, "emulation", sampler=sampler)
    override_config(monkeypatch, "emulation", candidates=EmulatorConfig(process=WarpedProcess(max_evaluations=3)))


@pytest.fixture
def keep_work_on_device():
    """As for a large problem, nothing is left to the host."""
    token = devices.max_host_size.set(0)
    yield
    devices.max_host_size.reset(token)


def draw_normal(device, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device)


def draw_prior_members(device, count=40, size=2):
    return faki.Prior.from_transform(lambda u: u, size).sample(count, 0, torch.zeros(1, device=device))


def fit(device_type, model=predict_banana, Gamma=0.09, members=None, y=Y, method=faki.EKI, **options):
    def forward(x, rng):
        assert x.device.type == device_type
        return model(x) if Gamma is not None else model(x) + torch.randn(x.shape, generator=rng, device=x.device) / 3

    inversion = method(forward, Gamma, seed=0, progress=False, **options)
    return inversion.fit(draw_prior_members(device_type) if members is None else members, y)


def predict_with_failures(x):
    return torch.where(x[:, :1] > 1.2, torch.nan, predict_banana(x))


def draw_curved_members(device):
    """Members with a curve and a flat marginal, for which a flow needs its polynomials and its splines."""
    first, second, third = draw_normal(device, 3, 200)
    return torch.stack([first, first**2 + second / 10, third.sign() + third / 10], dim=1)


def build_flow_case(choice):
    return lambda device: fit(device, members=draw_curved_members(device), flow=choice, schedule=1, method=faki.FAKI)


def build_noise_case(Gamma, **options):
    def positive(x):
        return x.repeat(1, 2).exp()

    return lambda device: fit(device, positive, Gamma, y=[1, 2, 1, 3], schedule=2, **options)


def fit_every_prior(device):
    one = torch.ones(2, device=device)
    joint = td.MultivariateNormal(0 * one, one.diag())
    entries = {
        "scipy": stats.gamma(2),
        "angle": stats.uniform(0, 6),
        "count": stats.poisson(3),
        "fixed": 1.0,
        "torch": td.Kumaraswamy(2 * one, one),
        "joint": joint,
        "moved": td.TransformedDistribution(joint, td.AffineTransform(one, one)),
        "on_host": td.TransformedDistribution(
            td.MultivariateNormal(torch.zeros(2), torch.eye(2)), td.AffineTransform(torch.ones(2), torch.ones(2))
        ),
        "shares": td.Dirichlet(one),
        "choice": td.Categorical(one),
        "student": stats.multivariate_t(np.zeros(2), df=5),
        "field": faki.Field((3, 3), length=2, log=True),
    }
    members = faki.Prior(entries, periodic=["angle"]).sample(40, 0, one)
    return fit(device, members=members, schedule=1, localisation="adaptive", refine=1)


def fit_facies(device):
    field = faki.Field((3, 3), length=2, mean=stats.norm(), thresholds=[0.5], values=[1.0, stats.uniform(2, 1)])
    return fit(device, members=faki.Prior({"k": field}).sample(20, 0, torch.zeros(1, device=device)), schedule=1)


def emulate_field(device, length, **options):
    members = faki.Prior({"k": faki.Field((5, 5), length, **options)}).sample(20, 0, torch.zeros(1, device=device))
    return fit(
        device, lambda x: x[:, :2] * 1.0, 1.0, members, [0.5, 1.0], emulator="auto", max_evaluations=20, draws=20
    )


def fit_learnt_prior(device, count=100, size=2):
    prior = faki.Prior.from_samples(draw_normal(device, count, size).exp())
    return fit(device, members=prior.sample(20, 0, torch.zeros(1, device=device)), schedule=1)


def fit_bounded_samples(device):
    members = faki.PriorSamples(
        draw_normal(device, 40, 2).exp(), bounds=[(0, None)] * 2, log_density=lambda x: -x.sum(1)
    )
    return fit(device, members=members, schedule=1, refine=1)


def fit_localised(device):
    near = faki.DistanceLocalisation(torch.arange(30.0, device=device)[:, None], [[0.0], [1.0]], radius=5)
    return fit(device, members=draw_normal(device, 20, 30), localisation=near, inflation=1.01, schedule=1)


def fit_chaotic(device, **options):
    def average(x, rng):
        return predict_banana(x) + torch.randn(x.shape, generator=rng, device=x.device) / 3

    Gamma = faki.InternalVariability(draw_normal(device, 10, 2) / 3)
    return faki.EKI(average, Gamma, seed=0, progress=False, **options).fit(draw_prior_members(device), Y)


def predict_with_forecast(x):
    return torch.cat([x[:, :2], x[:, :1].exp()], dim=1)


def fit_corrected(device):
    """From bare samples that show a bound, so that a prior is learnt."""
    members = draw_prior_members(device).values.exp()
    result = faki.FAKI(predict_banana, 0.3, seed=0).fit(members, Y)
    assert result.diagnostics["correction"]["accepted"]
    return result


def fit_longer_series(device):
    members = draw_prior_members(device)
    inversion = faki.FAKI(lambda x: x, 0.1, emulator="auto", max_evaluations=40, draws=50, seed=0)
    return inversion.fit(members, Y, reuse=(members.values, members.values[:, :1]))


METHODS = {
    "polynomial flow": build_flow_case("maf"),
    "neural flow": build_flow_case(NeuralMAF(epochs=2)),
    "the paper's flow": build_flow_case(NflowsMAF(steps=2, trial_steps=2)),
    "own transform": build_flow_case(faki.flows.MAF(transform=transforms.ActNorm, epochs=2)),
    "adjustment": lambda device: fit(device, shifter="adjustment", schedule=2, evidence=["unbiased", "path"]),
    "failures": lambda device: fit(
        device, predict_with_failures, [[0.1, 0.05], [0.05, 0.1]], shifter="stochastic", schedule=2
    ),
    "wide": lambda device: fit(device, lambda x: x.repeat(1, 30), y=Y * 30, stop="discrepancy", max_iterations=2),
    "localised": fit_localised,
    "sweeps": lambda device: fit(device, moves=1, refine=2, draws=60, ess=0.25, evidence="importance"),
    "GEKI": lambda device: fit(device, Gamma=None, schedule=2),
    "blocks": build_noise_case(faki.BlockDiagonal([np.eye(2), np.eye(2)])),
    "low rank": build_noise_case(faki.LowRankPlusDiagonal(0.1, np.ones((4, 1)))),
    "unknown noise": build_noise_case(faki.UnknownNoise(stats.lognorm(1), [0, 0, 1, 1]), refine=1),
    "Student": build_noise_case(likelihoods.student_t(scale=stats.lognorm(1))),
    "Poisson": build_noise_case(likelihoods.poisson()),
    "negative binomial": build_noise_case(likelihoods.negative_binomial(5.0)),
    "lognormal": build_noise_case(likelihoods.lognormal(0.3)),
    "censored": build_noise_case(likelihoods.censored(0.5, lower=1.0)),
    "autocorrelated": build_noise_case(likelihoods.autocorrelated(0.5, correlation=0.6)),
    "own likelihood": build_noise_case(faki.Likelihood(lambda outputs, y: -abs(y - outputs))),
    "every prior": fit_every_prior,
    "learnt prior": fit_learnt_prior,
    "facies": fit_facies,
    "low-rank prior": lambda device: fit_learnt_prior(device, 10, 30),
    "bounded samples": fit_bounded_samples,
    "correction": fit_corrected,
    "emulator": lambda device: fit(
        device,
        lambda x: predict_with_forecast(predict_with_failures(x)).abs(),
        y=[1, 1, np.nan],
        emulator="auto",
        max_evaluations=80,
        draws=50,
    ),
    "emulator, many parameters": lambda device: fit(
        device,
        lambda x: predict_with_forecast(x + x.square() / 10),
        members=draw_prior_members(device, size=30),
        y=[*Y, np.nan],
        emulator="auto",
        max_evaluations=80,
        draws=50,
    ),
    "emulator, facies": lambda device: emulate_field(device, 2, thresholds=[0.0], values=[0.0, 1.0]),
    "emulator, unknown length": lambda device: emulate_field(device, stats.uniform(2, 1), sd=stats.uniform(1, 1)),
    "emulator, partial runs": fit_longer_series,
    "internal variability": lambda device: fit_chaotic(device, schedule=2),
    "emulator, random model": lambda device: fit_chaotic(device, emulator="auto", max_evaluations=80, draws=50),
    "simulator": lambda device: fit(device, Gamma=None, emulator="auto", max_evaluations=120, draws=50),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("reduce_iteration_counts", "keep_work_on_device")
def test_every_method_runs_on_cuda_with_deterministic_algorithms(method, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with imitate("cuda") as gpu:
        result = METHODS[method]("cuda")
        assert result.summary() and result.samples.is_cuda and result.samples.isfinite().all()
    assert not gpu.faults


@requires_cuda
@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_real_gpu_matches_cpu(method, reduce_iteration_counts, keep_work_on_device):
    """The two devices draw other random numbers, so the medians agree only within their sampling error."""
    result, expected = METHODS[method]("cuda"), METHODS[method]("cpu").samples
    assert result.summary() and result.samples.is_cuda and result.samples.isfinite().all()
    samples = result.samples.cpu()
    spread = torch.maximum(samples.std(0), expected.std(0))
    assert ((samples.median(0).values - expected.median(0).values).abs() <= 2 * spread).all()


@requires_cuda
@pytest.mark.parametrize(
    ("method", "shape", "options"),
    [
        ("EKI", (2000, 3, 6), {}),
        ("EKI", (2000, 3, 6), {"shifter": "stochastic"}),
        ("EKI", (2000, 3, 300), {}),
        ("EKI", (300, 3, 400), {}),
        ("EKI", (300, 3, 400), {"shifter": "stochastic", "schedule": 2}),
        ("FAKI", (2000, 3, 6), {}),
        ("FAKI", (1000, 3, 6), {"moves": 1, "refine": "auto"}),
        ("FAKI", (2001, 20, 30), {"moves": 1, "refine": "auto"}),
        ("FAKI", (50, 3, 6), {"emulator": "auto", "draws": 1000}),
    ],
)
def test_real_gpu_gives_exact_linear_posterior(method, shape, options, make_linear, tmp_path):
    problem = make_linear(*shape[1:])
    matrix = torch.tensor(problem.matrix, device="cuda")
    inversion = getattr(faki, method)(lambda x: x @ matrix.T, problem.gamma, seed=0, **options)
    members = problem.prior.sample(shape[0], 0, matrix)
    result = inversion.fit(members, problem.y)
    assert result.samples.is_cuda and problem.recovered(result.samples.cpu(), errors=6)
    assert torch.equal(inversion.fit(members, problem.y, checkpoint=tmp_path / "run.faki").samples, result.samples)


# The emulators differ only in what the host does, so the quickest stands for the others.
@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("emulator", "emulator, random model")])
def test_samples_on_mps_stay_there_while_host_computes(method, reduce_iteration_counts):
    with imitate("mps") as gpu:
        result = METHODS[method]("mps")
        assert result.summary() and result.samples.is_mps and result.mean.is_mps and result.samples.isfinite().all()
    assert not gpu.faults


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_files_reports_and_other_calls(kind, tmp_path):
    with imitate(kind) as gpu:
        members, path = draw_prior_members(kind), tmp_path / "run.faki"
        inversion = faki.EKI(predict_with_forecast, 0.1, seed=0, device="cpu" if kind == "mps" else None)
        result = inversion.fit(members, [*Y, np.nan], checkpoint=path)
        assert torch.equal(inversion.fit(members, [*Y, np.nan], checkpoint=path).samples, result.samples)
        result.save(tmp_path / "result.faki")
        assert torch.equal(faki.load(tmp_path / "result.faki", device=kind).samples, result.samples)
        assert torch.equal(faki.load(path, prior=members, device=kind).result().samples, result.samples)
        assert len(result.sensitivity("y[2]")["total"]) and len(result.data_worth("y[2]")["sd"])
        gaussian = faki.GaussianApproximation(members, predict_banana(members.values), 0.1, Y)
        for values in (result["x0"], result.cov, result.outputs, result.predict(predict_banana), gaussian.sample(5)):
            assert values.device.type == kind
        assert np.isfinite(faki.abc_log_likelihood(members.values, Y, 0.5, steps=3, seed=0))
        assert faki.wasserstein(result.samples, members.values) > 0 and np.asarray(members).shape == (40, 2)
    assert not gpu.faults


def test_numpy_model_with_algebra_on_cuda(linear):
    with imitate("cuda") as gpu:
        result = linear.inversion("EKI", device="cuda").fit(linear.members(300), linear.y)
    assert not gpu.faults and gpu.waits and linear.recovered(result.samples)


def test_network_emulator_trains_on_cuda(reduce_iteration_counts):
    with imitate("cuda") as gpu:
        points = draw_normal("cuda", 100, 4).double()
        training = Training(points, points.tanh(), points.new_zeros(100))
        assert network.Network(step_factor=0.1).fit(training, None, torch.Generator("cuda")).predict(points)[0].is_cuda
    assert not gpu.faults


def test_another_process_is_sent_its_member_on_host():
    with imitate("cuda"):
        sent = pickle.loads(pickle.dumps(Task(0, 0, torch.ones(2, device="cuda"), 0, None, "")))
        assert sent.values.is_cpu and sent.values.tolist() == [1, 1]
        assert fit("cuda", faki.per_member(lambda row: 2 * row), schedule=1).samples.is_cuda


def test_mps_is_refused_as_place_to_compute():
    with imitate("mps"), pytest.raises(ValueError, match=r"float64.*Leave device out"):
        fit("mps", device="mps")


@pytest.mark.parametrize(("job", "limit"), [(run_kalman_fit, 40), (run_emulator_fit, 850)])
def test_sync_count_within_limit(job, limit):
    with imitate("cuda") as gpu:
        job("cuda")
    assert not gpu.faults and 0 < gpu.waits.total() <= limit


@pytest.mark.parametrize(
    ("shape", "options"),
    [((200, 5, 8), {}), ((40, 60, 80), {}), ((40, 5, 80), {}), ((200, 30, 8), {"refine": 20})],
    ids=["tall", "wide", "wide outputs", "sweeps"],
)
def test_round_synchronises_at_most_twice(shape, options):
    member_count, size, output_count = shape
    with imitate("cuda") as gpu:
        matrix, counts = draw_normal("cuda", size, output_count).double() / size**0.5, []
        members = faki.Prior({"x": stats.norm(np.zeros(size))}).sample(member_count, 0, matrix)
        run = faki.EKI(None, 0.1, seed=0, **options).start(members, np.zeros(output_count))
        while not run.done:
            gpu.waits.clear()
            run.tell((run.ask() @ matrix).tanh())
            counts.append(gpu.waits.total())
    assert not gpu.faults and len(counts) > 2
    assert (np.mean(counts[-20:]) if options else max(counts)) <= 2  # a sweep that refits or tests takes more


@pytest.mark.parametrize("method", ["polynomial flow", "sweeps"])
def test_work_that_is_left_to_host_comes_back_whole(method, reduce_iteration_counts):
    with imitate("cuda") as gpu:
        there = METHODS[method]("cuda").samples.cpu()
    assert not gpu.faults
    torch.testing.assert_close(there, METHODS[method]("cpu").samples)


@pytest.mark.parametrize(
    ("kind", "call", "fault"),
    [
        ("cuda", lambda x: x + torch.ones(3), "mixes"),
        ("cuda", lambda x: torch.ones(3)[x > 0], "index on the device"),
        ("cuda", lambda x: x.numpy(), "not offered"),
        ("cuda", lambda x: x.normal_(generator=torch.Generator()), "generator"),
        ("cuda", lambda x: x.median(0), "deterministic"),
        ("mps", lambda x: x.double(), "float64"),
        ("mps", lambda x: x.to("cpu", torch.float64), "float64"),
    ],
)
def test_imitated_device_detects_each_fault_kind(kind, call, fault, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with imitate(kind) as gpu:
        call(torch.ones(3, device=kind))
    assert gpu.faults.total() == 1 and fault in next(iter(gpu.faults))
