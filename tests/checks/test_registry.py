"""Findings as data: the registry's templates, remedies and precedence, and their rendering for each interface."""

import ast
import inspect
import re
import tomllib
from pathlib import Path
from string import Formatter

import numpy as np
import pytest
from scipy import stats

import faki
from faki.checks import registry
from faki.checks.protocol import Finding
from faki.checks.registry import ACTIONS, FINDINGS, SHARED_CASES
from faki.checks.rendering import PYTHON_TERMS, create_finding, render_finding
from faki.checks.verdict import drop_applied_remedies, drop_superseded
from faki.cli.project import SETTINGS
from faki.cli.report_commands import PROJECT_TERMS, render_for_project
from faki.likelihoods.likelihood import Advice
from faki.neural_likelihood.audit import Audit
from tests.findings import get_findings_by_code

pytestmark = pytest.mark.filterwarnings("ignore::faki.InversionWarning")

MEMBERS = faki.Prior({"a": stats.norm()}).sample(100, seed=0)
ALL_ACTIONS = [*ACTIONS.values(), *(entry.action for entry in FINDINGS.values())]
PYTHON_NAMES = re.compile(r"faki\.[A-Zl]|Prior[.S]|result\.\w|\bGamma\b|checkpoint|UnknownNoise")


def expand_templates(template, cases):
    """The template, and every template that its cases can select."""
    yield template
    for _, name, _, _ in Formatter().parse(template):
        for nested in cases.get(name, {}).values():
            yield from expand_templates(nested, cases)


def list_fields(template, cases):
    return {name for text in expand_templates(template, cases) for _, name, _, _ in Formatter().parse(text) if name}


def list_names(path):
    """The keyword arguments and string constants of a source file."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
    return constants | {node.arg for node in nodes if isinstance(node, ast.keyword)}


def test_checks_supply_every_template_field():
    sources = [
        path for path in Path(faki.__file__).parent.rglob("*.py") if "create_finding(" in path.read_text("utf-8")
    ]
    modules = [list_names(path) for path in sources]
    audit_codes = Audit(0, 0, 0, 0, 0).excess
    for code, entry in FINDINGS.items():
        cases = {**SHARED_CASES, **entry.cases}
        fields = list_fields(entry.seen + entry.action.template, cases) - {"remedies"}
        required = {name for name in fields if not name.startswith("terms.")} - SHARED_CASES.keys()
        is_migrated = code == "stored"  # a file of format 1 holds its text
        assert is_migrated or any((code in names or code in audit_codes) and required <= names for names in modules), (
            code
        )


def test_likelihoods_name_registered_advice():
    source = "\n".join(path.read_text("utf-8") for path in Path(faki.likelihoods.__file__).parent.rglob("*.py"))
    named = re.findall(r'"(\w+)"', " ".join(re.findall(r"Advice\(.*?\)", source)))
    assert {*named, *Advice()} == set(SHARED_CASES["likelihood_advice"])


def test_templates_reach_python_names_only_through_terms():
    templates = [
        text
        for entry in FINDINGS.values()
        for template in (entry.seen, *(action.template for action in ALL_ACTIONS))
        for text in expand_templates(template, {**SHARED_CASES, **entry.cases})
    ]
    assert [text for text in templates if PYTHON_NAMES.search(text)] == []
    used = set(re.findall(r"\{terms\.(\w+)\}", inspect.getsource(registry)))
    assert used == PYTHON_TERMS.keys() - {"setting", "settings"}
    assert PROJECT_TERMS.keys() == PYTHON_TERMS.keys()
    for name, phrase in PROJECT_TERMS.items():
        assert phrase != PYTHON_TERMS[name] and ("Python only" in phrase or not PYTHON_NAMES.search(phrase))


def test_remedies_are_keywords_and_project_keys():
    names = {name for action in ALL_ACTIONS for name in action.remedies}
    assert "refine" in names and names <= SETTINGS.keys()
    assert all(("{remedies}" in action.template) for action in ALL_ACTIONS if action.remedies)


def test_remedies_render_per_interface_and_fix_fit(tmp_path):
    result = faki.EKI(lambda x: x**2, 0.1**2, seed=0).fit(MEMBERS, [1.0])
    finding, project_finding = (
        get_findings_by_code(result)["nonlinear"],
        get_findings_by_code(render_for_project(result))["nonlinear"],
    )
    assert finding.remedies == (("moves", 1), ("refine", "auto"))
    assert 'moves=1 and refine="auto"' in finding.advice
    assert 'moves = 1 and refine = "auto" under [settings]' in project_finding.advice
    assert tomllib.loads("\n".join(re.findall(r"\w+ = \S+", project_finding.advice))) == dict(finding.remedies)
    result.save(tmp_path / "result.faki")
    assert faki.load(tmp_path / "result.faki").findings == result.findings
    assert faki.EKI(lambda x: x**2, 0.1**2, seed=0, **dict(finding.remedies)).fit(MEMBERS, [1.0]).verdict == "reliable"


def test_user_text_is_not_reworded():
    remark = "The column {Gamma} of a faki.Prior was matched by position. Set draws=2."
    assert str(render_finding(create_finding("labels", remark=remark), PROJECT_TERMS)) == remark


def test_finding_without_values_keeps_stored_text():
    stored = Finding("plateau", "doubt", "Stored observation.", "Stored advice.")
    assert render_finding(stored, PROJECT_TERMS) == stored


def test_undeclared_weight_is_rejected():
    with pytest.raises(ValueError, match="weight='note'"):
        create_finding("collapsed", "note")


@pytest.mark.parametrize(
    ("options", "can_localise", "remedies", "advice"),
    [
        ({}, True, {"moves": 1, "refine": "auto"}, 'Set moves=1 and refine="auto", which'),
        ({"refine": "auto"}, True, {"moves": 1}, "Set moves=1 as well."),
        ({"moves": 2}, True, {"refine": "auto"}, 'Set refine="auto" as well.'),
        ({"moves": 1, "refine": "auto"}, True, {}, "Start again with more members, or with localisation."),
        ({"moves": 1, "refine": "auto"}, False, {}, "Start again with more members."),
    ],
)
def test_applied_remedies_are_dropped(options, can_localise, remedies, advice):
    settings = faki.EKI(None, 1.0, **options).start(MEMBERS, np.zeros(1))._problem.settings
    finding = drop_applied_remedies(create_finding("unexplored"), settings, can_localise)
    assert dict(finding.remedies) == remedies and finding.advice.startswith(advice)


@pytest.mark.parametrize(
    ("weight", "expected"), [("fault", ["random", "not_passed"]), ("doubt", ["random", "cap", "not_passed"])]
)
def test_superseding_depends_on_weight(weight, expected):
    cause = create_finding("random", weight, scatter=2.0)
    findings = drop_superseded(
        [cause, create_finding("cap", cap="max_evaluations=9", beta=1), create_finding("not_passed")]
    )
    assert [finding.code for finding in findings] == expected
    assert bool(findings[-1].advice) == ("cap" not in expected)
