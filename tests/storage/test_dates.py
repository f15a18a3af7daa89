from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faki.storage.numbers import parse_dates
from faki.storage.text import FileError


def parse_column(*texts):
    return parse_dates(Path("data.csv"), list(enumerate(texts, 2)))


@pytest.mark.parametrize(
    "pattern",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a %d/%m/%Y"],
)
def test_local_formats(pattern):
    expected = np.array(["2024-01-02", "2024-01-31", "2024-03-03"], "datetime64[s]")
    assert_array_equal(parse_column(*(date.strftime(pattern) for date in expected.tolist())), expected)


def test_times_and_zones():
    dates = parse_column("01.02.2024 13:30", "1 Feb 2024 1:30 PM", "2024-02-01T14:30+01:00", "2024/02/01 13:30 UTC")
    assert (dates == np.datetime64("2024-02-01T13:30")).all()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/01/2024", "01/02/2024"], "line 3: '01/02/2024' could have the day or the month first: write"),
        (["31/01/2024", "01/31/2024"], "line 3: '01/31/2024' is not a date .* in the order of the others"),
        (["24/01/31"], "line 2: '24/01/31' is not a date with a four-digit year"),
        (["13:30"], "is not a date"),
        (["May"], "is not a date"),
        (["30/02/2024"], "is not a date"),
    ],
)
def test_ambiguous_or_invalid_date_reports_line(texts, message):
    with pytest.raises(FileError, match=message):
        parse_column(*texts)
