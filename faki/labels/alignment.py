"""The one rule by which two lists of labels are aligned, however each is spelt and wherever it comes from."""

import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from dateutil import parser

from faki.labels.names import format_names, normalise_name

Remarks = dict[str, str]  # what was assumed in reading an input, and its weight in the verdict: "note" or "doubt"
_Matches = list[list[int]]  # for each expected label, its indices among the actual ones
_Convention = tuple[bool, bool]  # the arguments `day_first` and `to_utc` of `parse_date`

YEAR_LAST = re.compile(r"(?<![\d:])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})")
_ZONED_TIME = re.compile(r"\d:\d\d(\.\d+)?\s*([ap]m\s*)?(z|utc|gmt|[-+]\d\d)", re.IGNORECASE)
_DATE = re.compile(
    r"""(\d{4}[-/.]\d\d?[-/.]\d\d? | (19|20)\d\d(0[1-9]|1[0-2])[0-3]\d | \d\d?[-/.]\d\d?[-/.]\d{4}
        | \d\d?[-\ ][a-z]{3,9}[-\ ]\d{4} | [a-z]{3,9}\ \d\d?,?\ \d{4})
    ([t\ ]\s*\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d(:?\d\d)?)?)?""",
    re.IGNORECASE | re.VERBOSE,
)
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,3})?", re.IGNORECASE)


class LabelError(ValueError):
    """Two inputs that share an axis have conflicting labels."""


def align_labels(
    expected: Sequence[str] | None,
    actual: Sequence[str] | None,
    subject: str,
    owner: str = "y",
    *,
    optional: Collection[int] = (),
    broadcast: bool = False,
) -> list[int] | None:
    """Return the index in `actual` of each expected label. `actual` may have further labels.

    A label that repeats in `expected` and occurs once in `actual` gets that index each time.

    Args:
        expected, actual: the labels of `owner` and of `subject`, which are the names of two inputs in messages.
        optional: the indices of the expected labels that may be absent. An absent one gets the index −1.
        broadcast: whether the label `flow` stands for every `flow[i]`.

    Returns:
        None if the inputs are paired by position, because one has no labels or only a default index 0, 1, 2, …

    Raises:
        LabelError: if the labels conflict. The message shows both lists.
    """
    if not expected or not actual:
        return None
    if list(expected) == list(actual):
        return list(range(len(actual)))
    located = locate_labels(_drop_lone_indices(expected, actual), _drop_lone_indices(actual, expected))
    matches = _resolve_default_index(expected, actual, located)
    if matches is None:
        return None
    _match_entries(expected, actual, matches, broadcast)
    missing = [label for index, label in enumerate(expected) if not matches[index] and index not in optional]
    if missing or not any(matches):
        raise LabelError(describe_conflict(expected, actual, subject, owner, missing))
    counts = Counter(expected)
    for label, indices in zip(expected, matches, strict=True):
        if len(indices) not in (0, 1, counts[label]):
            raise LabelError(
                f"The label {label!r} is used {len(indices)} times in {subject} and {counts[label]} in {owner}. For "
                f"replicated measurements, repeat it in {owner} and give it once in {subject}; otherwise give each "
                "value its own."
            )
    cycles = {label: itertools.cycle(indices or [-1]) for label, indices in zip(expected, matches, strict=True)}
    return [next(cycles[label]) for label in expected]


def describe_conflict(
    expected: Sequence[str], actual: Sequence[str], subject: str, owner: str = "y", missing: Sequence[str] = ()
) -> str:
    """Return the message for conflicting labels. `missing` are the expected ones that have no match."""
    lack = f"lack {format_names(missing)}" if 0 < len(missing) < len(expected) else f"do not match those of {owner}"
    return (
        f"The labels of {subject} {lack}. They are {format_names(actual)}, and those of {owner} are "
        f"{format_names(expected)}.{describe_date_ambiguity(expected, actual)} Give both the same labels, or give "
        "plain numbers in the right order."
    )


def describe_date_ambiguity(expected: Sequence[str], actual: Sequence[str]) -> str:
    """Return a sentence to append to a message if ambiguous dates may be why the labels differ, or else ""."""
    is_ambiguous = len(_list_conventions(expected, actual)) > 1
    return " A date such as 01/02/2024, or a time zone on one side only, can be read in two ways." * is_ambiguous


def check_common_order(inputs: Mapping[str, Sequence[str]], owner: str = "y") -> None:
    """Raise `LabelError` unless all `inputs`, which are paired with the unlabelled `owner` by position, agree."""
    for (first, expected), (second, actual) in itertools.pairwise(inputs.items()):
        if align_labels(expected, actual, second, first) not in (None, list(range(len(expected)))):
            raise LabelError(
                f"There are no labels on {owner}, and those of {first} ({format_names(expected)}) and of {second} "
                f"({format_names(actual)}) are in different orders. Label {owner}, or put all three in one order."
            )


def find_column_order(labels: Sequence[str] | None, names: Sequence[str], subject: str) -> list[int] | None:
    """Return the column of each of `names` among `labels`, or None if `names` rename the columns where they stand."""
    if not labels or not has_explicit_names(labels) or not len(set(labels)) == len(labels) == len(names):
        return None
    is_renaming = all(indices in ([], [index]) for index, indices in enumerate(locate_labels(names, labels)))
    return None if is_renaming else align_labels(names, labels, subject, "names")


def is_default_index(labels: Sequence[str]) -> bool:
    """Whether the labels count from 0, as pandas and arrays label unlabelled values, perhaps in concatenated pieces."""
    if not labels or not all(part.isdecimal() for label in labels for part in label.split(",")):
        return False
    indices = [tuple(map(int, label.split(","))) for label in labels]
    return not any(indices[0]) and all(
        sum(max(b - a, 0) for a, b in zip(previous, index, strict=False)) == 1 or (any(previous) and not any(index))
        for previous, index in itertools.pairwise(indices)
    )


def has_explicit_names(names: Sequence[str]) -> bool:
    """Whether parameters were named by the user, and not x0, x1, … by faki or 0, 1, … by pandas."""
    return not is_default_index([name.removeprefix("x") for name in names])


def _resolve_default_index(expected: Sequence[str], actual: Sequence[str], matches: _Matches) -> _Matches | None:
    """Return None for pairing by position, and no match at all if a default index could be labels or positions."""
    if all(matches) and len(set(itertools.chain(*matches))) == len(matches):
        return matches
    is_default = is_default_index(expected), is_default_index(actual)
    if (any(is_default) and not any(matches)) or (all(is_default) and len(expected) == len(actual)):
        return None
    return [[] for _ in matches] if is_default[1] and len(expected) == len(actual) else matches


def _match_entries(expected: Sequence[str], actual: Sequence[str], matches: _Matches, broadcast: bool) -> None:
    """Update the `matches` of entries, such as flow[…], that have a default index or, to `broadcast`, one value."""
    entries, sources = _group_entries(expected), _group_entries(actual)
    stems, scalars = list(sources), locate_labels(list(entries), actual)
    for entry, stem_indices, scalar in zip(entries.values(), locate_labels(list(entries), stems), scalars, strict=True):
        source = sources[stems[stem_indices[0]]] if len(stem_indices) == 1 else {}
        resolved: _Matches | None = [matches[index] for index in entry]
        if len(source) == len(entry):
            resolved = _resolve_default_index(list(entry.values()), list(source.values()), resolved or [])
        for index, indices in zip(entry, resolved or ([index] for index in source), strict=True):
            matches[index] = indices or (scalar if broadcast else [])


def _group_entries(labels: Sequence[str]) -> dict[str, dict[int, str]]:
    """Map each `flow` to the index and the `may` of each label `flow[may]`."""
    entries: dict[str, dict[int, str]] = defaultdict(dict)
    for index, label in enumerate(labels):
        if match := re.fullmatch(r"(.*?)\[(.*)\]", label):
            entries[match[1]][index] = match[2]
    return entries


def _drop_lone_indices(labels: Sequence[str], others: Sequence[str]) -> list[str]:
    """Turn `k[0]` into `k` if it is the entry's only element, and the entry has no `k[1]` among `others`."""
    sizes = Counter(label.rpartition("[")[0] if label.endswith("]") else label for label in labels)
    sizes.update(label[:-3] for label in others if label.endswith("[1]"))
    return [label[:-3] if label.endswith("[0]") and sizes[label[:-3]] == 1 else label for label in labels]


def locate_labels(expected: Sequence[str], actual: Sequence[str]) -> _Matches:
    """Return the indices in `actual` of each expected label. Spelling counts only where it must, as in k and K."""
    matches: dict[str, list[int]] = {label: [] for label in expected}
    for index, label in enumerate(actual):
        if label in matches:
            matches[label].append(index)
    if not all(matches.values()):
        matches |= _locate_other_spellings(tuple(matches), tuple(actual))
    return [matches[label] for label in expected]


def parse_date(text: str, day_first: bool, to_utc: bool = True) -> datetime | None:
    """Return a time without a zone, or None if `text` is invalid. Without `to_utc`, the text's zone is ignored.

    `day_first` is the order of 01/02/2024. It is applied here, since dateutil would swap an invalid day and month.
    """
    text = YEAR_LAST.sub(r"\4-\3-\1" if day_first else r"\4-\1-\3", text)
    for parse in (datetime.fromisoformat, lambda text: parser.parse(text, default=datetime.min)):  # the first is faster
        with suppress(ValueError, OverflowError):
            time = parse(text)
            return (time.astimezone(UTC) if to_utc and time.tzinfo else time).replace(tzinfo=None)
    return None


def _list_conventions(expected: Sequence[str], actual: Sequence[str]) -> list[_Convention]:
    """List the ways in which the dates among the labels can be read."""
    texts = [";".join(expected), ";".join(actual)]
    orders = (True, False) if any(map(YEAR_LAST.search, texts)) else (True,)
    zones = (True, False) if sum(_ZONED_TIME.search(text) is not None for text in texts) == 1 else (True,)
    return list(itertools.product(orders, zones))


@lru_cache(maxsize=16)  # every member and every round has the same labels
def _locate_other_spellings(expected: tuple[str, ...], actual: tuple[str, ...]) -> dict[str, list[int]]:
    """Dates follow the convention that matches most of them. None is matched if two conventions tie and disagree."""
    conventions = _list_conventions(expected, actual)
    results = [_match_keys(expected, actual, convention) for convention in conventions]
    best = max(results, key=len)
    if any(len(result) == len(best) and result != best for result in results):
        return {}
    times = [{label for label in labels if re.search(r"\d{4}", label)} for labels in (expected, actual)]
    if best and not conventions[-1][1] and len(times[1]) > len(times[0]):  # times that pair off prove their zone
        raise LabelError(
            f"Only one of {format_names(expected)} and {format_names(actual)} has a time zone, so their times are "
            "ambiguous. Give both one, or neither."
        )
    return best


def _match_keys(expected: Sequence[str], actual: Sequence[str], convention: _Convention) -> dict[str, list[int]]:
    """Match the labels without an exact match: first by value under `convention`, and then as identifiers."""
    matches: dict[str, list[int]] = {}
    for rule in (convention, None):
        missing = set(expected).difference(actual, matches)
        used_labels = {*expected, *(actual[index] for indices in matches.values() for index in indices)}
        labels_by_key = defaultdict(list)
        for label in expected if missing else ():
            labels_by_key[_compute_key(label, rule)].append(label)
        for index, text in enumerate(actual if missing else ()):
            labels = [] if text in used_labels else labels_by_key.get(_compute_key(text, rule), [])
            if len(labels) == 1 and labels[0] in missing and (rule or _has_identifier(labels[0], text)):
                matches.setdefault(labels[0], []).append(index)
    return matches


@lru_cache(maxsize=1 << 16)
def _compute_key(label: str, convention: _Convention | None) -> Hashable:
    """Return the words, numbers and times in a label; without a `convention`, the identifier that R makes of it."""
    if convention is None:
        return re.sub(r"\W", "_", re.sub(r"^x(?=[\d._])", "", unicodedata.normalize("NFKC", label).casefold().strip()))
    parts = [label] if _DATE.fullmatch(label.strip()) else re.split(r"([][,=])", label)  # as in flow[north,2020-01-01]
    return tuple(_parse_part(part.strip().lstrip("'"), convention) for part in parts)


def _has_identifier(first: str, second: str) -> bool:
    """One label must be an identifier, since other punctuation is significant: x<1 is not x>1, and x_1 is not 1."""
    return any(
        re.fullmatch(r"[^\W\d][\w.]*", one) and len(one) >= len(other)
        for one, other in ((first, second), (second, first))
    )


def _parse_part(text: str, convention: _Convention) -> Hashable:
    if _DATE.fullmatch(text):  # a day of a model's calendar, such as 30 February, is compared as text
        return parse_date(text, *convention) or re.sub(r"( 00)?(:00)*(\.0+)?$", "", text.replace("T", " "))
    if _NUMBER.fullmatch(text):
        number = Decimal(text)
        return number if number == number.to_integral_value() else Decimal(f"{number:.12g}")  # 0.1 + 0.2 is 0.3
    return re.sub(r"(?<!\d) | (?!\d)", "", normalise_name(text))
