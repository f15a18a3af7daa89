"""`faki init --pest`: the files of a project for a PEST case, and notes on how the case was converted."""

import json
import math
import os
import re
import shlex
import shutil
import textwrap
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from faki.cli.locations import PROJECT_FILE, Locations
from faki.cli.prior import PestPrior
from faki.cli.project_file import check_names
from faki.pest.control_file import Case, read_case
from faki.pest.ensembles import compute_targets, read_ensemble_correlation, read_matrix_correlation
from faki.pest.matrices import read_localiser
from faki.pest.text import format_excerpt, join_names, parse_number
from faki.pest.validation import APPLIED_OPTIONS, PATH_OPTIONS, check_case
from faki.storage.table_writer import format_table

OBSERVATIONS = "faki-observations.csv"

# What follows the case's name in the files that PEST and PEST++ write.
_PEST_RESULTS = re.compile(
    r"(.*\.)?(jc[ob]|re[ci]|rm[rf]|rn[sj]|rst|se[no]|svd)|(\d+\.(par|obs)|phi\.\w+|obs\+noise)\.(csv|bin)"
)

_PROJECT = """\
{notes}
format = 1

[prior]
# The bounds, transforms, groups and initial values are read from here at each start.
pest = {control}
{prior}

[observations]
file = "{observations}"
group = "group"
# Of the control file's values and weights, from which that table was made. Later edits to them are refused.
pest_digest = "{digest}"
{noise}
[files]
missing = []  # -9999 and the like are values

[model]
# The templates, instruction files, fixed and tied parameters, scales and offsets are read from here at each start.
pest = {control}
command = {command}
# Copied into each member's directory. Take out what the model does not read.
files = [{files}
]
keep = "failed"
workers = 1

[settings]
members = {members}
emulator = "auto"
max_evaluations = {runs}
seed = {seed}
{localisation}{reuse}"""

_INEQUALITIES = """
[noise]
likelihood = "inequalities"
sd = "sd"
greater_than = "greater_than"
less_than = "less_than"
residual_to = "y"
"""


@dataclass(frozen=True)
class ConversionConfig:
    default_members: int = 50
    min_members: int = 10
    runs_per_parameter: int = 5  # that an emulator needs to pass its validation
    full_budget: int = 1000  # model runs, if that many suffice
    reduced_budget: int = 300  # otherwise
    min_rounds: int = 6  # three to estimate the Jacobian, and three to fit the members
    min_field_width: int = 8  # characters of a template's field: fewer may hold under three digits
    max_plausible_bound: float = 1e9  # a bound, or the ratio of two, that was probably meant as no bound


def convert_case(control: Path, directory: Path) -> tuple[dict[str, str], list[str]]:
    """Return the text of each file of a project in `directory`, and the notes that also head its project file."""
    case, config = read_case(control), ConversionConfig()
    check_case(case)
    for names in (list(case.parameters), list(case.observations)):
        check_names(names, lambda _, cause: case.make_error(cause))
    # As in pestpp-ies, an ensemble takes precedence over a covariance, and that over the bounds.
    ensemble, sigma_range = case.get_option_path("ies_par_en"), _read_number(case, "par_sigma_range", 4.0)
    prior = PestPrior(case, ensemble, None if ensemble else case.get_option_path("parcov"), sigma_range)
    targets, reusable_runs = compute_targets(case), _find_reusable_runs(case)
    members = max(int(_read_number(case, "ies_num_reals", config.default_members)), config.min_members)
    is_small = config.runs_per_parameter * len(case.adjustable) <= config.full_budget
    budget = config.full_budget if is_small else config.reduced_budget
    runs = members * max(config.min_rounds, math.ceil(budget / members))
    notes = [
        *_describe_prior(prior, config),
        *_describe_observations(case, targets),
        *_describe_model(case, reusable_runs, config),
        f"faki run will take at most {runs:,} model runs, in rounds of {members:,}, whatever NOPTMAX is. It ends "
        "sooner if its emulator passes the test on true runs, which takes several runs for each parameter. Otherwise "
        "it ends with exit status 5: to continue, raise max_evaluations and run again.",
    ]
    reuse = "".join(
        f"    {{ parameters = {_format_path(parameters, directory)}, outputs = {_format_path(outputs, directory)} }},\n"
        for parameters, outputs in reusable_runs
    )
    project = _PROJECT.format(
        notes="\n".join(
            textwrap.fill(note, 118, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False)
            for note in notes
        ),
        prior=_format_prior(prior, directory),
        observations=OBSERVATIONS,
        digest=case.observation_digest,
        noise=_format_noise(case, list(targets), directory),
        control=_format_path(control, directory),
        command=json.dumps(_build_command(case, directory), ensure_ascii=False),
        files="".join(f"\n    {_format_path(path, directory)}," for path in _list_model_files(case, directory)),
        members=members,
        runs=runs,
        seed=int(_read_number(case, "random_seed", 1, allow_zero=True)),
        localisation=_format_localisation(case, list(targets), directory),
        reuse=reuse and f"reuse = [\n{reuse}]\n",
    )
    return {PROJECT_FILE: project, OBSERVATIONS: _format_observations(case, targets)}, notes


def _read_number(case: Case, key: str, default: float, allow_zero: bool = False) -> float:
    value = parse_number(case.options[key]) if key in case.options else default
    if value is None or value < 0 or (value == 0 and not allow_zero):
        raise case.make_error(f"++{key} must be a positive number, and is {format_excerpt(case.options[key])}")
    return value


def _format_localisation(case: Case, names: list[str], directory: Path) -> str:
    """A localiser only stabilises the updates, unless it excludes a parameter or an observation altogether."""
    if (path := case.get_option_path("ies_localizer")) is None:
        return ""
    groups = {name: parameter.group for name, parameter in case.adjustable.items()}
    weights = read_localiser(path, groups, {name: case.observations[name].group for name in names})
    totals = zip([*groups, *names], [*weights.sum(1), *weights.sum(0)], strict=True)
    if excluded := [name for name, total in totals if not total > 0]:
        advice = "fix such a parameter, or give such an observation the weight 0"
        raise case.make_error(f"++ies_localizer has only zeros for {join_names(excluded)}: {advice}")
    return f"localisation = {{ file = {_format_path(path, directory)} }}\n"


def _find_reusable_runs(case: Case) -> list[tuple[Path, Path]]:
    """Return the files of parameters and outputs of a restart, and of each iteration that pestpp-ies has finished."""
    pattern = re.compile(rf"({re.escape(case.path.stem)}\.\d+)\.obs\.(csv|jcb|bin)", re.IGNORECASE)
    matches = filter(None, (pattern.fullmatch(path.name) for path in sorted(case.path.parent.iterdir())))
    pairs = [(case.path.with_name(f"{match[1]}.par.{match[2]}"), case.path.with_name(match[0])) for match in matches]
    if outputs := case.get_option_path("ies_restart_obs_en"):
        if not (parameters := case.get_option_path("ies_restart_par_en") or case.get_option_path("ies_par_en")):
            raise case.make_error("++ies_restart_obs_en needs the parameters of its runs, as ++ies_par_en")
        pairs.insert(0, (parameters, outputs))
    return [pair for pair in dict.fromkeys(pairs) if pair[0].is_file()]


def _format_prior(prior: PestPrior, directory: Path) -> str:
    if path := prior.ensemble or prior.covariance:
        return f"{'ensemble' if prior.ensemble else 'covariance'} = {_format_path(path, directory)}"
    alternatives = (
        f"\n# covariance = {_format_path(path, directory)}" for path in _find_unlisted_covariances(prior.case)
    )
    return f"sigma_range = {prior.sigma_range!r}" + "".join(alternatives)


def _find_unlisted_covariances(case: Case) -> list[Path]:
    """List the files beside the control file that may be its prior."""
    paths = [path for path in case.path.parent.iterdir() if path.suffix.lower() in (".cov", ".unc")]
    return sorted(path for path in paths if path != case.get_option_path("obscov"))


def _format_noise(case: Case, names: list[str], directory: Path) -> str:
    """Return the table [noise], if the column of sds does not suffice."""
    measured = [name for name in names if not case.fitted[name].limits]
    key, read, path = "correlation_ensemble", read_ensemble_correlation, case.get_option_path("ies_obs_en")
    if path is None:
        key, read, path = "correlation_matrix", read_matrix_correlation, case.get_option_path("obscov")
    if path is None or not measured or not read(path, measured).factor.size:
        return _INEQUALITIES * (measured != names)
    if measured != names:
        raise case.make_error(f"faki cannot combine limits with the correlated noise of {path.name}: remove either")
    return f'\n[noise]\nsd = "sd"\n{key} = {_format_path(path, directory)}\n'


def _format_observations(case: Case, targets: dict[str, tuple[float, float]]) -> str:
    """An observation that is not fitted has no value, so it is a forecast."""
    has_limits = any(case.fitted[name].limits for name in targets)
    rows: list[list[Any]] = []
    for name, observation in case.observations.items():
        limits = observation.limits if name in targets and observation.limits else (math.inf, math.inf)
        cells = [limit if math.isfinite(limit) else "NA" for limit in limits if has_limits]
        rows.append(
            [name, *(map(float, targets[name]) if name in targets else ("NA", "NA")), observation.group, *cells]
        )
    return format_table(["name", "value", "sd", "group", *["greater_than", "less_than"] * has_limits], rows)


def _build_command(case: Case, directory: Path) -> list[str]:
    """PEST++ runs its commands in a shell, in sequence. One command without shell syntax needs no shell."""
    line = case.commands[0] if len(case.commands) == 1 else " && ".join(f"({command})" for command in case.commands)
    if re.search(r"[<>|&;*?$%`]", line):
        return ["cmd", "/c", line] if os.name == "nt" else ["sh", "-c", line]
    try:
        program, *arguments = shlex.split(line.replace("\\", "/"))
    except ValueError:
        raise case.make_error(f"the model command {format_excerpt(line)} has an unmatched quotation mark") from None
    first, *others = Path(program).parts
    if others and not (Path(program).is_absolute() or case.path.parent / first in _list_model_files(case, directory)):
        program = json.loads(_format_path(case.path.parent / program, directory))
    return [program, *arguments]


def _list_model_files(case: Case, directory: Path) -> list[Path]:
    """List the control file's siblings except PEST's files, since it does not say which the model reads."""
    run_directory, pairs = Locations(directory / PROJECT_FILE).directory.resolve(), case.templates + case.instructions
    pest_files = {
        *(case.path.parent / name for _, name in pairs),
        *(path for path, _ in pairs),
        *map(case.get_option_path, (*PATH_OPTIONS, "base_jacobian")),
    }
    stem = f"{case.path.stem}."
    return [
        path
        for path in sorted(case.path.parent.iterdir())
        if path.exists()
        and not (path.name.startswith(".") or path in pest_files or run_directory.is_relative_to(path.resolve()))
        and not (path.name.startswith(stem) and _PEST_RESULTS.fullmatch(path.name.removeprefix(stem).lower()))
    ]


def _format_path(path: Path, directory: Path) -> str:
    """Return a TOML string of `path`, relative to `directory`."""
    relative = os.path.relpath(path.parent.resolve() / path.name, directory.resolve())
    return json.dumps(Path(relative).as_posix(), ensure_ascii=False)


def _describe_prior(prior: PestPrior, config: ConversionConfig) -> Iterator[str]:
    case = prior.case
    kinds = Counter(parameter.transform for parameter in case.adjustable.values())
    tied = sum(parameter.transform == "tied" for parameter in case.parameters.values())
    fixed = len(case.parameters) - len(case.adjustable) - tied
    yield f"Parameters: {kinds['log']:,} log, {kinds['none']:,} untransformed, {fixed:,} fixed and {tied:,} tied."
    if any(title.startswith("prior information") for title in case.sections) or any(
        o.weight and n not in case.fitted for n, o in case.observations.items()
    ):
        yield "As in pestpp-ies, the prior takes the place of the prior information and any regularisation."
    if prior.ensemble:
        yield (
            f"The prior is a Gaussian on each parameter's own scale, within its bounds, fitted to all "
            f"{len(prior.draws):,} realisations of {prior.ensemble.name} (++ies_par_en), which take precedence over "
            "++parcov. Parameter groups are independent unless those show otherwise. The members are new draws from it."
        )
        if groups := [group for group, size in Counter(prior.groups).items() if size >= len(prior.draws)]:
            yield f"The realisations span only part of {join_names(groups)}. More of them cost no model run."
    elif prior.covariance:
        yield (
            f"The prior is normal about the initial values and clipped to the bounds, with the covariance of "
            f"{prior.covariance.name} (++parcov), in which "
            f"{sum(len(indices) for indices, _ in prior.spread.blocks):,} parameters are correlated."
        )
    else:
        yield (
            "The parameters are independent and normal about their initial values, and are clipped to their bounds. "
            f"The sd is standard_deviation, or the range over {prior.sigma_range:g} (++par_sigma_range) after any log."
        )
        spans = {
            n: p.high / p.low if p.transform == "log" else max(-p.low, p.high)
            for n, p in case.adjustable.items()
            if not p.sd > 0
        }
        if names := [name for name, span in spans.items() if span >= config.max_plausible_bound]:
            yield f"The bounds of {join_names(names)} are too wide for a prior: narrow them in the control file."
        if paths := _find_unlisted_covariances(case):
            yield (
                f"The control file does not name {join_names(path.name for path in paths)}. If that is the prior's "
                "covariance, set it as covariance under [prior], in place of sigma_range."
            )


def _describe_observations(case: Case, targets: dict[str, tuple[float, float]]) -> Iterator[str]:
    noise = "independent, with sd = 1 / weight, or standard_deviation where that is given"
    if case.get_option_path("ies_obs_en"):
        noise = "that of ++ies_obs_en: the data are the means of its realisations, with their sds and correlation"
    elif case.get_option_path("obscov"):
        noise = "that of ++obscov, with no sd below 1 / weight. An observation that it lacks has the weight 0"
    yield (
        f"The noise is {noise}. If the weights only balance groups, put the real sds in {OBSERVATIONS}. Fitted "
        f"observations: {len(targets):,}; forecasts, which are the others: {len(case.observations) - len(targets):,}."
    )
    if limits := [case.fitted[name].limits or () for name in targets if case.fitted[name].limits]:
        ranges = sum(all(map(math.isfinite, bounds)) for bounds in limits)
        yield f"Limits: {len(limits) - ranges:,}; ranges: {ranges:,}. An output within its limits has no residual."
    names = case.options.get("forecasts", "").lower().replace(",", " ").split()
    if flags := [f"--forecast {name}" for name in names if name in case.observations and name not in targets]:
        yield f"For a report that explains your ++forecasts: faki report {' '.join(flags)}"


def _describe_model(case: Case, reusable_runs: list[tuple[Path, Path]], config: ConversionConfig) -> Iterator[str]:
    if reusable_runs:
        files = join_names(path.name for _, path in reusable_runs)
        yield f"The model runs in {files} are listed as reuse under [settings]."
    if case.get_option_path("ies_localizer"):
        yield (
            "++ies_localizer applies only if Kalman steps replace the emulator. The emulator samples the posterior, "
            "in which any parameter may depend on any observation, even where the localiser has a 0."
        )
    if unused := [key for key in case.options if key not in APPLIED_OPTIONS]:
        yield f"Not used, since they configure PEST++'s algorithms and not the problem: {', '.join(unused)}."
    fields = (field for template in case.template_files for field in zip(template.names, template.widths, strict=True))
    narrow = dict.fromkeys(name for name, width in fields if width < config.min_field_width)
    if names := [name for name in narrow if (case.parameters[name].parent or name) in case.adjustable]:
        yield f"The templates' fields for {join_names(names)} are narrow, so the model gets few digits: widen them."
    program = _build_command(case, case.path.parent)[0]
    if os.name != "nt" and program.lower().endswith((".bat", ".cmd", ".exe")):
        yield f"{program} is for Windows: set command under [model] to what runs the model here."
    elif not (shutil.which(program) or shutil.which(case.path.parent.absolute() / program)):
        yield f"The program {program} was not found: put it on the PATH, or set command under [model]."
