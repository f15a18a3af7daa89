"""Rejecting a PEST case that is inconsistent, or that states a problem which faki would not solve as PEST++ does."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import PureWindowsPath

from faki.pest.control_file import Case
from faki.pest.text import join_names, parse_number, split_words
from faki.storage.text import FileError

_Problems = dict[str, Collection[object]]  # each description with the names that it applies to, if any

_BOUND_TOLERANCE = 1e-5  # by which PEST++ lets an initial value exceed its bounds

PATH_OPTIONS = (
    "ies_par_en",
    "parcov",
    "ies_obs_en",
    "obscov",
    "ies_restart_par_en",
    "ies_restart_obs_en",
    "ies_localizer",
)
APPLIED_OPTIONS = (
    *PATH_OPTIONS,
    "additional_ins_delimiters",
    "check_tplins",
    "forecasts",
    "ies_num_reals",
    "par_sigma_range",
    "random_seed",
    "tie_by_group",
)
# Flags that change the problem if they are not at their default, and what to do instead.
_REFUSED_FLAGS = {
    "ies_drop_conflicts": (False, "give the observations that it would drop the weight 0"),
    "ies_enforce_bounds": (True, "widen the bounds instead"),
    "enforce_tied_bounds": (False, "narrow the bounds of the parameters that others are tied to"),
}
_REFUSED_FILES = {
    "ies_phi_factor_file": "put the weights that it leads to, from case.adjusted.obs_data.csv, in the control file",
    "ies_weight_en": "put one set of weights in the control file",
}
# Options that cannot change the prior, the data, the noise or the model. Any option that is listed nowhere is refused.
_METHOD_OPTIONS = re.compile(
    # Other programs than pestpp-ies, the run manager, and files of output.
    r"""(glm|gsa|sweep|opt|mou|sqp|de|panther|overdue|debug|super|save|n_iter|max)_\w+
    |base_jacobian(_filename)?|hotstart_resfile|global_opt|moea_name|svd_pack|mat_inv|auto_norm|jac_scale|uncertainty
    |lambdas|lambda_scale_fac|upgrade_(augment|bounds)|der_forgive|iteration_summary|yamr_poll_interval|parse_only
    |condor_submit_file|num_tpl_ins_threads|ensemble_output_precision|forgive_unknown_args|fill_tpl_zeros
    |tpl_force_decimal
    # The iterations of pestpp-ies.
    |ies_(debug|save|lambda|subset|mda|multimodal|reinflate|n_iter|autoadaloc|bad_phi|use_approx|reg_fac)\w*
    |ies_(init_lam|initial_lambda|accept_phi_fac|verbose_level|num_threads|(include|add)_base|group_draws|center_on
        |use_(mda|prior_scaling|empirical_prior|phi_lambda_iters)|csv_by_reals|ordered_binary|upgrades_in_memory
        |update_by_reals|enforce_chglim|localize_how|loc_type|localization_type|no_noise|pdc_sigma_distance
        |phi_factors_by_real|localizer_forgive_missing|run_realname)
    # PEST's own control variables.
    |rstfle|pestmode|npar(gp)?|nobs(gp)?|nprior|maxcompdim|ntplfle|ninsfle|precis|dpoint|numcom|jacfile|messfile
    |obsreref|rlambda1|rlamfac|phiratsuf|phiredlam|numlam|jacupdate|lamforgive|derforgive|(rel|fac|abs)parmax|facorig
    |iboundstick|upvecbend|phiredswh|noptswitch|splitswh|doaui|dosenreuse|boundscale|noptmax|phiredstp|nphistp
    |nphinored|relparstp|nrelpar|phistopthresh|lastrun|phiabandon|icov|icor|ieig|ires|jcosave(itn)?|verboserec
    |reisaveitn|parsave(itn|run)|svdmode|maxsing|eigthresh|eigwrite|phimlim|phimaccept|fracphim|wf(init|min|max|fac|tol)
    |iregadj|memsave|linreg|regcontinue|noptregadj|regweightrat|regsingthresh""",
    re.VERBOSE,
)


def check_case(case: Case) -> None:
    """Reject the case with one message that lists every problem."""
    problems = _find_control_problems(case) | _find_parameter_problems(case) | _find_model_problems(case)
    _raise_problems(case, problems | _find_option_problems(case))


def check_parameters(case: Case) -> None:
    """Reject a case whose parameters give no prior."""
    _raise_problems(case, _find_parameter_problems(case))


def check_model_io(case: Case, parameters: Collection[str], observations: Collection[str]) -> None:
    """Reject a case that does not fit a project with these names. Either may have been edited since `faki init`."""
    problems: _Problems = {
        "parameters of the project that the control file lacks": set(parameters) - case.parameters.keys(),
        "adjustable parameters without a prior or a value in the project": case.adjustable.keys() - parameters,
        "observations of the project that the control file lacks": set(observations) - case.observations.keys(),
    }
    _raise_problems(case, problems | _find_model_problems(case))


def _raise_problems(case: Case, problems: _Problems) -> None:
    lines = [f"{text}: {join_names(sorted(map(str, names)))}" for text, names in problems.items() if names]
    if lines:
        raise case.make_error("\n- ".join(["the case cannot be used:", *lines]))


def _find_option_problems(case: Case) -> _Problems:
    options, known_keys = case.options, {*APPLIED_OPTIONS, *_REFUSED_FLAGS, *_REFUSED_FILES}
    return {
        **{
            f"an option that changes the problem (remove it, and {advice})": [f"++{key}({options[key]})"]
            for key, (default, advice) in _REFUSED_FLAGS.items()
            if case.get_flag(key, default) != default
        },
        **{
            f"an option that changes the weights (remove it, and {advice})": [f"++{key}"]
            for key, advice in _REFUSED_FILES.items()
            if options.get(key)
        },
        "options whose file does not exist (provide it, or remove the option)": [
            f"++{key}({path.name})"
            for key in PATH_OPTIONS
            if (path := case.get_option_path(key)) and not path.is_file()
        ],
        "unknown options, which may change the problem (remove them if they do not)": [
            f"++{key}" for key in options.keys() - known_keys if not _METHOD_OPTIONS.fullmatch(key)
        ],
    }


def _find_control_problems(case: Case) -> _Problems:
    is_estimation = case.mode.startswith(("estimation", "regul"))
    fitted, groups = case.fitted.items(), [split_words(line) for _, line in case.sections.get("observation groups", [])]
    return {
        "a mode other than estimation and regularisation": [] if is_estimation else [case.mode],
        "SVD-assist, whose super-parameters have no prior (give the base control file), in the section": (
            {"svd assist", "svd assist external"} & set(case.sections)
        ),
        "groups with a covariance file, which PEST++ does not read (use ++obscov)": [
            words[0].lower() for words in groups if words[1:] and parse_number(words[-1]) is None
        ],
        "a negative weight": [name for name, o in case.observations.items() if o.weight < 0],
        "greater_than above less_than": [name for name, o in fitted if o.limits and o.limits[0] > o.limits[1]],
        "drop_violations without a limit": [name for name, o in fitted if o.drops_violations and not o.limits],
        "no observation has a weight": [] if fitted else case.observations,
    }


def _find_parameter_problems(case: Case) -> _Problems:
    free = {name: p for name, p in case.parameters.items() if p.transform not in ("fixed", "tied")}.items()
    return {
        "a transform other than none, log, fixed and tied": [n for n, p in free if p.transform not in ("none", "log")],
        "a log transform with a bound of 0 or less": [n for n, p in free if p.transform == "log" and p.low <= 0],
        "reversed bounds": [name for name, p in free if p.low > p.high],
        "an initial value outside its bounds": [
            name for name, p in case.adjustable.items() if max(p.low - p.initial, p.initial - p.high) > _BOUND_TOLERANCE
        ],
        "no parameter is adjustable": [] if case.adjustable else case.parameters,
    }


def _find_model_problems(case: Case) -> _Problems:
    pairs, parameters = case.templates + case.instructions, case.parameters
    valid_parents = {None, *(name for name, parameter in parameters.items() if parameter.transform != "tied")}
    problems: _Problems = {
        "a tie to a parameter that is absent or tied itself": [
            name for name, parameter in parameters.items() if parameter.parent not in valid_parents
        ],
        "a scale of 0": [name for name, parameter in parameters.items() if parameter.scale == 0],
        "model files outside the control file's directory, which all members would share": [
            name for _, name in pairs if PureWindowsPath(name).anchor or ".." in name.split("/")
        ],
    }
    if paths := [path for path, _ in pairs if not path.is_file()]:
        return problems | {"templates and instruction files that do not exist": paths}
    try:
        written = {name for template in case.template_files for name in template.names}
        read = Counter(name for instructions in case.instruction_files for name in instructions.names)
    except FileError as error:
        return problems | {"an invalid file": [error]}
    if case.get_flag("check_tplins", True):
        parents = {parameter.parent for parameter in parameters.values()}
        problems["parameters that no template has"] = parameters.keys() - written - parents
        problems["observations of an instruction file that the control file lacks"] = read.keys() - case.observations
    inputs = Counter(name for _, name in case.templates)
    return problems | {
        "input files that several templates write": [name for name, count in inputs.items() if count > 1],
        "parameters of a template that the control file lacks": written - parameters.keys(),
        "observations that no instruction file reads": case.observations.keys() - read.keys(),
        "observations that several instruction files read": [name for name, count in read.items() if count > 1],
    }
