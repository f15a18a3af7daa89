import pytest

from faki.labels.alignment import LabelError, align_labels

HOURS = [f"2020-06-01 {hour:02d}:00:00" for hour in range(8)]


@pytest.mark.parametrize(
    ("expected", "actual"),
    [
        (["Flow Rate", "head"], ["HEAD", "flow_rate"]),
        (["k", "K"], ["K", "k"]),
        (["well-1", "% cover"], ["X..cover", "well.1"]),
        (["2000", "2001"], ["X2001", "X2000"]),
        (["0.3", "5"], ["5.0", "0.30000000000000004"]),
        (["1234567890123456", "1234567890123457"], ["1234567890123457.0", "1234567890123456.0"]),
        (["2020-01-02", "2020-01-13"], ["2020-01-13 00:00:00", "2020-01-02T00:00:00.000000000"]),
        (["01/02/2020", "01/13/2020"], ["2020-01-13", "2020-01-02"]),
        (["02.01.2020", "03.01.2020"], ["3 Jan 2020", "January 2, 2020"]),
        (["20200102", "20200103"], ["2020/1/3", "2020/1/2"]),
        (["2020-02-29", "2020-02-30"], ["2020-02-30 00:00:00", "2020-02-29 00:00:00"]),
        (["2020-06-01 02:00+02:00", "2020-06-01 03:00+02:00"], ["2020-06-01T01:00Z", "2020-06-01T00:00Z"]),
        (["2020-06-01 02:00+02:00", "2020-06-01 03:00+02:00"], [HOURS[3], HOURS[2]]),
        (["2020-06-01 02:00+02:00", "2020-06-01 03:00+02:00"], [HOURS[1], HOURS[0]]),
        (["q[a,2020-01-02]", "q[a,2020-01-03]"], ["Q[A,2020-01-03 00:00:00]", "Q[A,2020-01-02 00:00:00]"]),
        (["u[may]", "v[may]"], ["v[0]", "u[0]"]),
    ],
)
def test_spellings_of_one_label_are_aligned(expected, actual):
    assert align_labels(expected, actual, "outputs") == [1, 0]


@pytest.mark.parametrize(
    ("one", "other"),
    [("-1", "1"), ("x<1", "x>1"), ("1.5", "15"), ("a 1 1", "a 11"), ("sd (%)", "sd"), ("x_1", "1"), ("1e-9", "2e-9")],
)
def test_labels_that_differ_are_kept_apart(one, other):
    assert align_labels([one, "same"], ["same", other], "outputs", optional=[0]) == [-1, 0]


@pytest.mark.parametrize(("expected", "actual"), [("ab", "01"), ("01", "cd"), ("0123", "0101"), ("", "ab")])
def test_default_index_is_paired_by_position(expected, actual):
    assert align_labels(list(expected), list(actual), "outputs") is None


@pytest.mark.parametrize(
    ("expected", "actual"),
    [
        ("ab", "cd"),
        ("123", "012"),
        ("012", "123"),
        ("112", "012"),
        ("Ab", "ac"),
        (["01/02/2020", "02/01/2020"], ["2020-02-01", "2020-01-02"]),
        (["h[1]", "h[1]", "h[2]"], ["h[0]", "h[1]", "h[2]"]),
        (["h[may]", "h[june]"], ["h[june]", "h[july]"]),
    ],
)
def test_conflict_reports_both_lists(expected, actual):
    with pytest.raises(LabelError) as error:
        align_labels(list(expected), list(actual), "outputs")
    assert all(", ".join(map(repr, labels)) in str(error.value) for labels in (expected, actual))


@pytest.mark.parametrize("time", [HOURS[2] + "Z", HOURS[4] + "+02:00"])
def test_time_zone_is_not_guessed(time):
    with pytest.raises(LabelError, match="time zone"):
        align_labels([time], HOURS, "outputs")


def test_replicates_share_one_label_or_take_repeats_in_order():
    assert align_labels(list("aab"), list("ba"), "outputs") == [1, 1, 0]
    assert align_labels(list("aab"), list("aba"), "outputs") == [0, 2, 1]
    with pytest.raises(LabelError, match="replicated measurements"):
        align_labels(list("aab"), list("aaab"), "outputs")


def test_entry_name_stands_for_its_elements_only_when_broadcasting():
    assert align_labels(["k[0]", "k[1]", "r"], ["r", "K"], "bounds", broadcast=True) == [1, 1, 0]
    with pytest.raises(LabelError, match=r"lack 'k\[0\]', 'k\[1\]'"):
        align_labels(["k[0]", "k[1]", "r"], ["r", "K"], "outputs")
