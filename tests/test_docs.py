"""The manual's links lead somewhere, its lists are complete, and its examples run, as do those of each release."""

import json
import re
from pathlib import Path

import pytest

import faki
from faki.checks.registry import FINDINGS

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "released_examples").glob("*/*.txt"))  # copied word for word; never edit


def read(page):
    return page.read_text(encoding="utf-8")


def read_examples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


def read_prose(page):
    return re.sub(r"^```.*?^```", "", read(page), flags=re.DOTALL | re.MULTILINE)


def list_anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", read_prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def list_links(page):
    """The file and the anchor, which may be empty, of each link within the project."""
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", read_prose(page))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in links]


def list_broken_links(page):
    return [
        (target.name, anchor)
        for target, anchor in list_links(page)
        if not target.exists() or (anchor and anchor not in list_anchors(target))
    ]


def contains_sequence(codes, sequence):
    return any(codes[start : start + len(sequence)] == sequence for start in range(len(codes)))


def list_distinct_pages(pages):
    """A page's examples share a namespace, so a page is skipped only if an earlier one has them all, consecutively."""
    kept = {}
    for page in pages:
        codes = read_examples(page)
        if codes and not any(contains_sequence(earlier, codes) for earlier in kept.values()):
            kept[page] = codes
    return list(kept)


def run_examples(page):
    namespace = {"__name__": "example"}
    for code in read_examples(page):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.filterwarnings("ignore::faki.InversionWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in list_distinct_pages(PAGES + RELEASED) if page != PAGES[0]],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


def test_released_page_runs_unless_another_has_its_examples(tmp_path):
    pages = {"today": "ab", "same": "ab", "prefix": "a", "suffix": "b", "changed": "ac", "longer": "abc", "none": ""}
    for name, codes in pages.items():
        (tmp_path / name).write_text("".join(f"{name}\n```python\n{code}\n```\n" for code in codes))
    assert [page.name for page in list_distinct_pages(tmp_path / name for name in pages)] == [
        "today",
        "changed",
        "longer",
    ]


def test_readme_examples_have_verdicts_that_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(PAGES[0])
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["reliable", "reliable"]
    assert (tmp_path / "posterior.png").exists()


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    assert list_broken_links(page) == []


def test_broken_links_are_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## A `b`, c\n```sh\n# d\n```\n[1](#a-b-c) [2](page.md#a-b-c) [3](page.md#d) [4](gone.md)\n")
    assert list_broken_links(page) == [("page.md", "d"), ("gone.md", "")]


def test_every_page_and_picture_is_linked_to():
    assert set(PAGES[1:]) <= {target for target, _ in list_links(PAGES[0])}
    assert set((ROOT / "docs" / "images").iterdir()) <= {target for page in PAGES for target, _ in list_links(page)}


def test_findings_page_matches_registry():
    pattern = r"^\| `(\w+)` \| ([a-z, ]+) \| .+ \| (.+) \|$"
    rows = re.findall(pattern, read(ROOT / "docs" / "trust.md"), re.MULTILINE)
    assert [(code, tuple(weights.split(", "))) for code, weights, _ in rows] == [
        (code, finding_type.weights) for code, finding_type in FINDINGS.items()
    ]
    for code, _, advice in rows:
        for name, value in FINDINGS[code].action.remedies.items():
            assert (name if value is None else f"{name}={json.dumps(value)}") in advice, code


def test_findings_page_lists_superseded_findings():
    section = read(ROOT / "docs" / "trust.md").partition("### Superseded findings")[2]
    rows = re.findall(r"^\| `(\w+)` as a ([a-z ]+) \| (.+) \|$", section, re.MULTILINE)
    documented = {
        (code, weight): tuple(re.findall(r"`(\w+)`", codes))
        for code, weights, codes in rows
        for weight in weights.split(" or ")
    }
    assert documented == {
        (code, weight): codes for code, entry in FINDINGS.items() for weight, codes in entry.supersedes.items()
    }


def test_api_page_has_every_public_name():
    packages = (faki, faki.flows, faki.likelihoods)
    public = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    listed = set(re.findall(r"^- \[`([\w.]+)`\]", read(ROOT / "docs" / "api.md"), re.MULTILINE))
    assert public - listed == {"faki.flows", "faki.likelihoods", "faki.models"}
