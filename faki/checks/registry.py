"""Every finding, with its weights, its text, its remedies and the findings that it supersedes.

Texts are `str.format` templates. A field is one of the finding's values, `{remedies}`, or `{terms.*}` for a phrase
that depends on the interface. A value that is listed in `cases` selects a further template, or none if it has no entry.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from faki.checks.protocol import Weight

Cases = Mapping[str, Mapping[Any, str]]


@dataclass(frozen=True)
class Action:
    """Advice, and the settings that it recommends. A setting of None takes the finding's value of the same name."""

    template: str = ""
    remedies: Mapping[str, str | int | None] = field(default_factory=dict)


@dataclass(frozen=True)
class FindingType:
    weights: tuple[Weight, ...]  # the first is the default
    seen: str
    action: Action = field(default_factory=Action)  # unless the value `action` names one of ACTIONS
    cases: Cases = field(default_factory=dict)
    supersedes: Mapping[Weight, tuple[str, ...]] = field(default_factory=dict)  # codes to drop, by this one's weight
    supersedes_advice: tuple[str, ...] = ()  # codes that are reported without their advice


_PASSED: tuple[Weight, ...] = ("passed",)
_NOTE: tuple[Weight, ...] = ("note",)
_NOISE: tuple[Weight, ...] = ("noise",)
_DOUBT: tuple[Weight, ...] = ("doubt",)
_FAULT: tuple[Weight, ...] = ("fault",)
_GRADED = _DOUBT + _FAULT

_REFINE, _EMULATOR = {"refine": "auto"}, {"emulator": "auto"}
# A model with the wrong kind of randomness also causes these findings, whose advice would mislead.
_SYMPTOMS: Mapping[Weight, tuple[str, ...]] = {"fault": ("cap", "poor_fit", "shrinkage", "inferred_fit")}
_MORE_SIMULATIONS = Action("Run more simulations: {terms.resume} with a larger max_evaluations, or {terms.reuse}.")
_REFIT_ALL_DATA = Action("Fit all the data under the first prior. To update an emulator's fit, {terms.reuse}.")
_RESTART = "Set {remedies}, which start again from the prior and follow the true model all the way.{needs_prior}"

ACTIONS: Mapping[str, Action] = {
    "none": Action(),
    "remaining_remedies": Action("Set {remedies} as well."),
    "more_members": Action("Start again with more members{can_localise}."),
    "more_runs": Action("{terms.allow_runs}."),
    "restart": Action(_RESTART, {"moves": 1} | _REFINE),
    "refine": Action("Add {remedies} to remove the bias.{needs_prior}", _REFINE),
    "emulate": Action("Add {remedies}.{needs_prior}", _EMULATOR),
    "validate": Action("Check it on simulated data."),
    "separate_modes": Action("Fit each mode under a prior of its own."),
    "predict": Action("Run {terms.predict}."),
    "budget": Action(
        "Set {remedies}, which plans the steps to reach the posterior within max_evaluations. Start again, or raise "
        "the cap and {terms.resume}.",
        {"schedule": "budget"},
    ),
    "more_sweeps": Action("Allow more sweeps, with {remedies}.", {"max_evaluations": None}),
    "more_draws": Action("Set {remedies}, which takes further sweeps.", {"draws": None}),
    "average_longer": Action("It had stopped improving. Raise max_evaluations, or average over longer runs."),
    "refine_emulator": Action("It had stopped improving. Add {remedies}, for sweeps on the true model.", _REFINE),
    "other_seed": Action("Compare with another seed."),
    "if_chaotic": Action("If the model is chaotic and its outputs are averages, {terms.use_variability}."),
    "emulate_scatter": Action(
        "{if_variability} Otherwise add {remedies}, which adds the scatter to the noise.{needs_prior}", _EMULATOR
    ),
    "simulate_noise": Action(
        "{if_variability} Otherwise let the model draw the measurement noise too, and {terms.use_simulator}."
    ),
    "known_noise": Action(
        "If the model fits the data exactly, the unknown noise falls to zero: give {terms.known_noise}."
    ),
    "add_summary": Action("For a parameter that only sets a spread, add a summary such as the sample sd."),
    "reparameterise": Action(
        "Choose parameters that cannot violate it, such as one value and a positive gap{terms.or_transform}."
    ),
    "likelihood": Action("{likelihood_advice}"),
}

# Cases that any template may use. A likelihood names its entries of "likelihood_advice".
SHARED_CASES: Cases = {
    "needs_prior": {True: " That needs the members to come from {terms.prior}."},
    "can_localise": {True: ", or with localisation"},
    "if_variability": {
        "gamma": "If {terms.gamma} is that scatter, {terms.use_variability}.",
        "data": "If the data are an average that scatters as the runs do, {terms.use_variability}.",
    },
    "has_error": {True: " The samples' error is estimated at {error:.2g} sds, and the tolerance is {tolerance:g}."},
    "likelihood_advice": {
        "infer_noise": "{terms.infer_noise}.",
        "sampled_covariance": "A covariance of few samples is too small in some directions: if it is one, "
        "{terms.use_variability}, with the samples as the control run. {terms.infer_noise}.",
        "widen_noise_prior": "Widen the prior of {terms.unknown_noise}.",
        "check_windows": "Check `windows`, and allow for measurement and model errors with `noise`.",
        "student_t": "{terms.student_t} allows for outliers.",
        "autocorrelated": "{terms.autocorrelated} allows for that.",
        "negative_binomial": "{terms.negative_binomial} allows for overdispersed counts.",
        "log_student_t": "Fit log y with {terms.student_t}.",
        "log_autocorrelated": "Fit log y with {terms.autocorrelated}.",
        "raise_sd": "Give `sd` larger values, or a prior.",
        "widen_sd": "Give `sd` a wider prior.",
        "widen_scale": "Give `scale` a wider prior.",
        "widen_correlation": "Give `correlation` a wider prior, or write {terms.custom_likelihood} with more lags.",
        "lower_dispersion": "Lower `dispersion`, or give it a wider prior.",
        "lower_df": "Lower `df`, or give it a prior.",
        "write_likelihood": "Write {terms.custom_likelihood} that allows for that.",
        "edit_log_density": "Let your log density allow for that.",
    },
}

FINDINGS: Mapping[str, FindingType] = {
    # Tests that were passed
    "emulator": FindingType(_PASSED, "The emulator predicted a round of true runs before it saw them.{has_error}"),
    "settled": FindingType(_PASSED, "The members settled in {sweep_count} sweeps on the true model."),
    "calibrated": FindingType(
        _PASSED, "The learnt density gave calibrated posteriors for {held_out} held-out simulations."
    ),
    # The inputs and the end of the run
    "labels": FindingType(_NOTE + _DOUBT, "{remark}"),
    "missing": FindingType(_NOTE, "Outputs with no value in y are forecasts, and are not fitted: {names}."),
    "cap": FindingType(
        _GRADED,
        "The run was stopped by {cap},{stage} and has not converged.",
        Action("{terms.raise_cap}."),
        {
            "stage": {
                "annealing": " at inverse temperature {beta:.3g},",
                "forecast": " before its forecasts had passed,",
                "search": " during the search for other modes,",
            }
        },
        supersedes_advice=("not_passed",),
    ),
    "unfinished": FindingType(
        _GRADED, "The run is not finished: it is at inverse temperature {beta:.3g}.", Action("{terms.continue_run}.")
    ),
    "best_fit": FindingType(
        _NOTE,
        'With stop="{stop}" the samples are a best fit, and no posterior: their mean is an estimate, but their sds and '
        "intervals are no measure of uncertainty.",
        Action("For a posterior, leave out stop."),
    ),
    "stored": FindingType(_DOUBT, "{warning}"),
    # Failed runs
    "failed": FindingType(
        _NOTE,
        "Of {run_count} model runs, {failed_count} failed{has_absurd}; the others were used.{are_unevaluated}"
        "{has_example}",
        cases={
            "has_absurd": {True: " and {absurd_count} gave absurd outputs"},
            "are_unevaluated": {
                True: " The samples were not run themselves, so if failures depend on the parameters, some may lie "
                "where the model fails."
            },
            "has_example": {True: " The first: {example}"},
        },
    ),
    "left_out": FindingType(
        _DOUBT,
        "Observations left out, as no round had them in nearly all members' outputs: {names}. "
        "The posterior ignores them.",
        Action("Fix the model, or mark them as missing in y."),
    ),
    "redrawn": FindingType(
        _DOUBT,
        "The last Kalman steps put {member_count} members outside the prior's support or in the region where the model "
        "fails, and they were drawn again. Kalman steps ignore that boundary, so the posterior may be biased near it.",
        ACTIONS["refine"],
    ),
    # The prior
    "outside_prior": FindingType(
        _NOTE,
        "The data conflict with the prior: they pulled {names} far outside it.",
        Action("Check the units of the data, and widen the prior."),
    ),
    "uninformed": FindingType(
        _NOTE,
        "Parameters not informed by the data, which keep their prior: {names}.",
        Action("Add data that depend on them, or hold them constant."),
    ),
    "constant_model": FindingType(
        _DOUBT,
        "Every run gave the same outputs, so the samples are the prior's.",
        Action(
            "Check that the model uses its parameters, and that the prior covers values at which they have an effect."
        ),
    ),
    "past_edge": FindingType(
        _GRADED,
        "The prior samples of {names} end sharply, as at an undeclared bound or constraint. They all satisfy "
        "{constraint}, and {fraction:.0%} of the posterior does not.",
        Action("{terms.set_bounds}."),
    ),
    "whole_numbered": FindingType(
        _DOUBT,
        "The prior samples of {names} are whole numbers, but samples without a prior are treated as continuous, so the "
        "model was given fractional values and the posterior contains them.",
        Action("{terms.use_discrete}."),
    ),
    # The fit and the noise
    "poor_fit": FindingType(
        _NOISE + _GRADED,
        "The fit to the data is poor, at a chi-square of {chi_square:.3g} per observation{cause}.{is_restricted}",
        Action("Look at the plot of the fit.{has_density}"),
        {
            "is_restricted": {True: " Localisation, or the span of so few members, may also prevent a better fit."},
            "cause": {
                "outliers": ", which a few outliers explain",
                "noise": ": the data conflict with the prior or the model, or the noise is {noise_ratio:.2g} times "
                "what {terms.gamma} allows and the posterior is too narrow",
                "mode": ": the members are in a wrong mode, the data conflict with the prior or the model, or the "
                "noise is {noise_ratio:.2g} times what {terms.gamma} allows",
            },
            "has_density": {True: " If the residuals show no pattern: {likelihood_advice}"},
        },
    ),
    "no_fit": FindingType(
        _DOUBT,
        "Neighbouring residuals have a correlation of {correlation:.2f}, and hold most of the data's variance, which "
        "the unknown noise has absorbed. The members may be in a wrong mode, or the model cannot follow the data.",
        Action("Look at the plot of the fit, and try another seed with more members."),
    ),
    "inferred_fit": FindingType(
        _NOTE + _DOUBT,
        "The samples may fit the data far worse than their outputs show. Those were inferred, not run, and have a "
        "misfit of {inferred_misfit:.3g}, but the last true runs had {run_misfit:.3g}.",
        Action("Run the model on the samples to see their fit, and allow more rounds if it is poor."),
    ),
    "outliers": FindingType(
        _NOISE,
        "Outliers, far from the fit: {names}{has_unlisted}.{has_effect}",
        Action("Check those data; NaN in y leaves an observation out. {likelihood_advice}"),
        {
            "has_unlisted": {True: " and {unlisted_count} more"},
            "has_effect": {
                True: " Without those data, {parameter!r} would move most, by roughly {shift:+.1f} posterior sds."
            },
        },
    ),
    "correlated": FindingType(
        _NOISE,
        "Neighbouring residuals are not independent: they have a correlation of {correlation:.2f}. The model misses a "
        "pattern, or the noise is autocorrelated{is_too_narrow}.",
        ACTIONS["likelihood"],
        {"is_too_narrow": {True: ", and intervals may be {factor:.1f} times too narrow"}},
    ),
    "heavy_tails": FindingType(
        _NOISE,
        "The residuals have heavy tails or unequal variances, so the largest have too much influence.",
        ACTIONS["likelihood"],
    ),
    "overstated": FindingType(
        _NOISE,
        "The residuals are only {noise_ratio:.2g} of the size that {terms.gamma} implies, so it overstates the noise, "
        "unless the data are synthetic and have none.",
        Action("{terms.check_units}. {likelihood_advice}"),
    ),
    "noise_outside_prior": FindingType(
        _NOISE,
        "The unknown {name!r} has a posterior median of {median:.3g}, far in the tail of its prior. A large noise can "
        "hide a wrong model, or a wrong mode.",
        Action("Look at the plot of the fit before you widen that prior."),
    ),
    # Kalman steps
    "nonlinear": FindingType(
        _GRADED,
        "The model was nonlinear over the ensemble, {symptom}.",
        ACTIONS["restart"],
        {
            "symptom": {
                "offset": "and before the last Kalman step the members lay about {offset:.2g} sds from where the true "
                "model puts the mass",
                "spread": "and before the last Kalman step the members were over {factor:g} times too narrow or too "
                "wide in some direction",
                "residual": "by {nonlinearity:.2g} times the noise, and Kalman steps assume it is linear: the "
                "posterior {is_gross}",
            },
            "is_gross": {True: "is likely to be several sds off", False: "may be biased"},
        },
    ),
    "non_gaussian": FindingType(
        _DOUBT,
        "The members were far from Gaussian, with an excess kurtosis of {kurtosis:.2g} ({is_heavy_tailed}), and Kalman "
        "steps assume a Gaussian: the posterior may be biased.",
        ACTIONS["refine"],
        {"is_heavy_tailed": {True: "heavy-tailed", False: "flat or bimodal"}},
    ),
    "folded": FindingType(
        _DOUBT,
        "The model is so nonlinear over the prior that distant parameter values give similar outputs. The members fit "
        "the data, but Kalman steps keep one mode, so others may be missing.",
        ACTIONS["restart"],
    ),
    "noise_lag": FindingType(
        _DOUBT,
        "The noise levels were still falling at the end of the `schedule`, so the data got too little weight.",
        ACTIONS["refine"],
    ),
    "sampling_error": FindingType(
        _DOUBT,
        "Over {step_count} steps, the stochastic shifter's sampling error makes the members understate the spread.",
        Action("Start again with {remedies}.", {"shifter": "square_root"}),
    ),
    "span": FindingType(
        _DOUBT,
        "With {member_count} members for {parameter_count:,} parameters, the Kalman steps ran as EKI within the span "
        "of the ensemble and understate the uncertainty.",
        ACTIONS["more_members"],
    ),
    "no_flow": FindingType(
        _NOTE,
        "{member_count} members are too few to fit a flow in {dimension} dimensions, so steps ran as EKI.",
        Action("Use more members."),
    ),
    "unchecked": FindingType(
        _DOUBT,
        "{member_count} members are too few to check the model for nonlinearity.",
        Action("Use ten per parameter if you can."),
    ),
    "precision": FindingType(
        _FAULT,
        "The posterior of {names} is narrower than the spacing of {dtype} values there, so rounding sets its spread.",
        Action("Give the prior samples as float64, or measure the parameter from an origin near its value."),
        supersedes={"fault": ("collapsed", "nonlinear", "random", "own_scatter")},
    ),
    "collapsed": FindingType(
        _FAULT,
        "The ensemble has collapsed, so its spread is no measure of uncertainty.",
        Action("{terms.check_noise_size}, or use more members."),
    ),
    # The emulator
    "not_passed": FindingType(
        _GRADED,
        "The emulator has not passed its test.{has_error}{has_output_error}",
        ACTIONS["more_runs"],
        {
            "has_output_error": {
                True: " Predictions made by running the model on the samples may be off by {output_error:.2g} sds."
            }
        },
    ),
    "untested": FindingType(
        _GRADED,
        "The emulator was trained on earlier runs alone, and was not tested on new ones.{has_error}",
        Action("Allow it a few rounds of model runs, with max_evaluations."),
        supersedes={"doubt": ("cap",), "fault": ("cap",)},  # no run was requested, so none was cut off
    ),
    "uncorrected": FindingType(
        _DOUBT,
        "The samples are those of the Kalman steps, because an emulator did not prove more accurate than they are in "
        "{run_count:,} further model runs.",
        Action("Set max_evaluations to allow it more."),
    ),
    "search_budget": FindingType(
        _DOUBT,
        "The correction used up its model runs before the search for other modes had ended.",
        Action("Set max_evaluations to allow it more."),
    ),
    "prior_error": FindingType(
        _DOUBT,
        "The prior was learnt from the prior samples, which leaves an error of about {error:.2g} posterior sds.",
        Action("Use more prior samples, or draw them from {terms.prior}."),
    ),
    "inherited_doubts": FindingType(
        _GRADED, "The prior was learnt from a result that had these findings: {codes}.", _REFIT_ALL_DATA
    ),
    "inherited_error": FindingType(
        _DOUBT,
        "The prior was learnt from an earlier result, which leaves an error of about {error:.2g} posterior sds.",
        _REFIT_ALL_DATA,
    ),
    "corrected_members": FindingType(
        _GRADED,
        "The emulator could not predict fresh draws, so the samples are the {member_count} members, each moved from "
        "its prior draw by its own runs. Nonlinearity and the emulator's error bias them."
        "{has_error}",
        Action("For more draws, start again with more members or more runs."),
    ),
    "fallback": FindingType(
        _NOTE,
        "{reason}. Kalman steps and sweeps on the true model took over.",
        cases={
            "reason": {
                "size": "With so many parameters an emulator needs {terms.prior}, and cannot use a log_density",
                "stalled": "The emulator stopped improving, as it does when a model is rough or discontinuous",
                "random": "A repeated run gave other outputs, so the model is random and cannot be emulated",
                "repeating": "Its runs only repeated earlier ones, and the emulator still did not fit them",
                "empty": "The emulator's outputs gave the data zero likelihood everywhere",
            }
        },
    ),
    "handed_over": FindingType(
        _DOUBT,
        "The sweeps began around the emulator's posterior, and may lack mass that it missed.",
        Action("To start from the prior, {terms.resume} with {remedies}.", {"moves": None}),
    ),
    "stale_runs": FindingType(
        _NOTE,
        "The model has changed, or is random: it does not reproduce the {run_count} reused runs. They were discarded.",
        Action("Leave out reuse."),
    ),
    "unmixed": FindingType(
        _GRADED,
        "The chains on the learnt posterior did not mix, or did not agree, so tails or weights may be off.",
        ACTIONS["refine"],
    ),
    # Sweeps
    "unsettled": FindingType(
        _GRADED,
        "{is_stalled}, so {is_gross}.",
        Action("Set {remedies}.", _REFINE),
        {
            "is_stalled": {
                True: "MCMC stalled after {sweep_count} sweeps, before the members had mixed",
                False: "After {sweep_count} sweeps the members were not shown to have mixed and stopped drifting",
            },
            "is_gross": {True: "they may be several sds off", False: "some bias may remain"},
        },
    ),
    "stuck": FindingType(
        _DOUBT,
        "{is_final}, the sweeps did not move {stuck_fraction:.0%} of the members, so a branch of the posterior may "
        "be missing or have the wrong weight.",
        ACTIONS["more_members"],
        {"is_final": {True: "At the last temperature", False: "On the way from the prior"}},
    ),
    "few_draws": FindingType(
        _DOUBT,
        "The {draw_count} draws have an effective sample size of at most {effective_count:.0f}, so the tails have a "
        "large Monte Carlo error.",
        ACTIONS["more_draws"],
    ),
    "replaced": FindingType(
        _NOTE,
        "{member_count} members were stuck at a very low posterior density, and were replaced by copies of others.",
    ),
    "evidence": FindingType(
        _NOTE,
        "The importance-sampling evidence rests on {effective_count:.0f} effective draws, so its error is too low.",
        ACTIONS["more_members"],
    ),
    "no_evidence": FindingType(
        _NOTE,
        "There is no estimate of the evidence, as {reason}.",
        cases={
            "reason": {
                "scatter": "the error in a random model's estimated covariance would shift it by several nats",
                "validation": "the emulator has not passed its validation",
                "sampling": "its importance weights on the emulator were too uneven",
            }
        },
    ),
    # Modes
    "missing_mode": FindingType(
        _GRADED,
        "Runs of the model found other modes, which may hold {missing_mass:.0%} of the mass. The samples lack them.",
        Action("Fit each mode under a prior of its own, or start again with more members."),
    ),
    "many_modes": FindingType(
        _DOUBT,
        "The search found many modes with a similar fit, or left start points unexplored, so there may be more.",
        Action("Narrow the prior, for instance by ordering exchangeable parameters."),
    ),
    "open": FindingType(
        _DOUBT,
        "The emulator found, or could not rule out, other regions that would hold {open_mass:.0%} of the mass. A mode "
        "may be missing.",
        Action("To search on the true model, {terms.resume} with {remedies}.", {"moves": 1}),
    ),
    "unweighed": FindingType(
        _DOUBT,
        "There are several modes, and in so many dimensions the draws do not cross between them, so their weights may "
        "be off.",
        ACTIONS["separate_modes"],
    ),
    "unexplored": FindingType(
        _DOUBT,
        "Sweeps explore only near the members, and strongly nonlinear Kalman steps placed those, so a mode or a tail "
        "may be missing.",
        ACTIONS["restart"],
    ),
    "unsearched": FindingType(
        _DOUBT,
        "The model is far from linear, and a fixed number of sweeps is not followed by a search for other modes.",
        Action("Set {remedies}.", _REFINE),
    ),
    "plateau": FindingType(
        _DOUBT,
        "{run_count} runs in the tails of the prior gave the same outputs, whatever the value of some parameters, and "
        "those outputs do not fit the data. A small part of the prior that no run has reached may fit better.",
        Action("Check that the model uses its parameters, or move the prior to where it does."),
    ),
    # Forecasts
    "forecast_error": FindingType(
        _GRADED,
        "The forecasts {status}.",
        ACTIONS["predict"],
        {
            "status": {
                "untested": "were not tested on true runs, and may be far off",
                "inferred": "were inferred by the last Kalman step and not tested. They were kept within the range of "
                "the last model runs, but may be far off",
                "unlearnt": "are NaN, as no runs from the posterior have been made to learn and test them",
                "inaccurate": "of {names} may be off by {is_finite}, and the tolerance is {tolerance:g}. "
                "{terms.forecasts} has each one's error",
            },
            "is_finite": {True: "up to {error:.2g} sds", False: "any amount"},
        },
    ),
    "forecast_from_runs": FindingType(
        _NOTE,
        "The emulator could not learn {names}, so those forecasts are the values of {run_count:,} true runs from the "
        "posterior, distributed among the samples.",
        Action("For each sample's own value, run {terms.predict}."),
    ),
    "forecast_undefined": FindingType(
        _NOTE,
        "The model gives no value for {names} in some or all of the posterior. Those samples have NaN. In "
        "{terms.forecasts}, the column `defined` has the share of the others, and the figures are of those.",
    ),
    "stale_forecasts": FindingType(
        _NOTE,
        "The model no longer gives the values of {names} that the reused runs hold. The forecasts were learnt and "
        "tested on new runs.",
    ),
    # Random models
    "random": FindingType(
        _GRADED,
        "The model is random, or rough: its outputs scatter by {scatter:.2g} noise sds however close together the "
        "members are. Kalman steps then understate the spread{is_gross}, and sweeps rarely accept.",
        ACTIONS["emulate_scatter"],
        {"is_gross": {True: " grossly"}},
        supersedes=_SYMPTOMS,
    ),
    "random_model": FindingType(
        _NOTE,
        "The model is random. {method}",
        cases={
            "method": {
                "emulator": "Its mean outputs were emulated, and its scatter was added to the noise.",
                "density": "The density of its outputs plus the noise was learnt. No sweeps are made, and there is no "
                "evidence.",
            }
        },
    ),
    "own_scatter": FindingType(
        _GRADED,
        "The model is random, and its runs scatter by about as much as {terms.gamma} implies. {is_added}",
        Action("{if_variability}"),
        {
            "is_added": {
                True: "The two noises were added, so if they are the same it counts twice, and the posterior is 1.4 "
                "times too wide.",
                "once": "They were taken to be one noise. If the data have both, the posterior is 1.4 times too "
                "narrow.",
                False: "Kalman steps then understate the spread{is_gross}, and sweeps rarely accept.",
            },
            "is_gross": {True: " grossly"},
        },
        supersedes=_SYMPTOMS,
    ),
    "noisy_slopes": FindingType(
        _DOUBT,
        "The runs scatter too much, for their number, to show how the outputs depend on the parameters. The unresolved "
        "dependence was ignored, so the samples may be too wide, and off centre.",
        Action("Add {remedies}, which runs the model until it is resolved.", _EMULATOR),
    ),
    "scatter_shape": FindingType(
        _DOUBT,
        "The model's scatter is far from Gaussian, or depends on the parameters. It was treated as Gaussian with a "
        "constant covariance, so the posterior may be off by more than its estimated error.",
        Action("Let the model draw the measurement noise too, and {terms.use_simulator}."),
    ),
    "scatter_size": FindingType(
        _DOUBT,
        "The runs scatter {ratio:.2g} times as much as the control run, or the earlier runs.",
        Action("Check that each row of the control run is an average over as long a time as one model run."),
    ),
    # Simulators
    "noiseless": FindingType(
        _FAULT,
        "The simulator's outputs do not scatter from member to member. Either all members share their noise, as when "
        "each worker gets a copy of one generator or the model sets a fixed seed, or it has no noise of its own. GEKI "
        "takes that scatter for the noise, so the samples are no posterior.",
        Action(
            "If the model is random, let it take `rng` and draw from that. Only if it is not, {terms.use_likelihood}."
        ),
        supersedes=_SYMPTOMS,
    ),
    "constant": FindingType(
        _NOTE, "Outputs {names} were constant over the members in some steps, and were left out of them."
    ),
    "shrinkage": FindingType(
        _NOTE,
        "The simulator's noise covariance could not be estimated in full, because outputs repeat or members are too "
        "few, and got a shrinkage of up to {shrinkage:.2g} towards its diagonal.",
        Action("Use a shorter summary or more members."),
    ),
    "not_learnt": FindingType(
        _DOUBT,
        "Learning a density takes {run_count} simulations, so this is plain GEKI's answer.",
        Action("Raise max_evaluations."),
    ),
    "no_draws": FindingType(_FAULT, "The samples are the next points to run, and no posterior yet."),
    "summarised": FindingType(
        _DOUBT,
        "The data have too many values for the number of simulations, so one summary was learnt for each parameter. "
        "Information that those lose makes the posterior wider than the exact one, and can hide a misfit.",
        Action("{has_summary}"),
        {
            "has_summary": {
                True: "Shorten your summary.",
                False: "If you know which statistics matter, {terms.use_summary}.",
            }
        },
    ),
    "unreached": FindingType(
        _FAULT,
        "In every simulation, output {names} had one value, was a whole number or followed from the other outputs, and "
        "that is not so in y.",
        Action("Fix the simulator or y, or widen the prior."),
    ),
    "atypical": FindingType(
        _FAULT,
        "The data fit the draws worse than {fraction:.1%} of the held-out simulations fit their own parameters, so the "
        "posterior rests on extrapolation: the simulator cannot give such data, or the region was not found.",
        Action("Compare {terms.data_and_outputs}, and fix the simulator or widen the prior."),
    ),
    "held_out": FindingType(
        _DOUBT,
        "The held-out simulations have an effective size of {statistic}, too few to test the learnt density.",
        Action(
            "Reused runs do not count, so raise max_evaluations: it takes some 3,000 new ones. Beyond 5,000, only "
            "fewer parameters help."
        ),
    ),
    "miscalibration": FindingType(
        _GRADED, "Posteriors for held-out simulations were off by {statistic:.2g} sds or more.", _MORE_SIMULATIONS
    ),
    "disagreement": FindingType(
        _GRADED, "The networks' own posteriors differ by {statistic:.2g} sds from their joint one.", _MORE_SIMULATIONS
    ),
    "optimism": FindingType(
        _GRADED,
        "The networks overfit: their training runs are likelier than other runs by {statistic:.2g} nats each.",
        _MORE_SIMULATIONS,
    ),
    "unvisited": FindingType(
        _GRADED, "Of the draws, {statistic:.0%} lie where nothing was simulated.", _MORE_SIMULATIONS
    ),
    "unexplained": FindingType(
        _GRADED,
        "Runs with nearly the same parameters have correlated errors, so the networks miss some of how the outputs "
        "depend on them: {statistic:.0%} of the noise's variance.",
        Action("Narrow the prior or run more simulations. If the simulator has no noise, {terms.use_likelihood}."),
    ),
    "failures": FindingType(
        _GRADED,
        "Runs fail in regions that the learnt failure probability misses, so the posterior has too much mass there.",
        Action("Fix the simulator, or exclude those regions from the prior."),
    ),
    "drift": FindingType(
        _GRADED,
        "At the same parameters, the runs of some rounds differ from the others by {statistic:.2g} sds or more: the "
        "simulator changed during the run, or the members of a round share a random number.",
        Action("{terms.discard_run}, and let every member draw its own random numbers."),
    ),
}
