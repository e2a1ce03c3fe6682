import pickle

import pytest

from gmstream.errors import InputError
from gmstream.pipeline.times.reader import parse_time
from tests.formats.files.samples import read

pytestmark = pytest.mark.usefixtures("any_block_size")


def weights(texts, separator=";", **fields):
    rows = "".join(f'a{separator}"{text}"\n' for text in texts)
    found = read(f"id{separator}weight\n{rows}", **fields)
    assert found.lines == list(range(2, 2 + len(texts)))
    return found.weights


def times(texts, **fields):
    return read("id,time\n" + "".join(f"a,{text}\n" for text in texts), timed=True, **fields).times


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("doubtful", "value", "settling", "its_value"),
    [
        ("1.234", 1234, "12,5", 12.5),
        ("1.234", 1.234, "0.125", 0.125),
        ("1,234", 1.234, "1.234,5", 1234.5),
        ("1,234", 1234, "1,234,567", 1234567),
        ("1,234", 1234, "2.5", 2.5),
        ("1,234", 1.234, "1\u00a0234,5", 1234.5),
    ],
)
def test_one_number_anywhere_settles_the_others(separator, doubtful, value, settling, its_value):
    assert weights([doubtful] * 20 + [settling], separator) == [value] * 20 + [its_value]
    assert weights([settling] + [doubtful] * 20, separator) == [its_value] + [value] * 20


def test_groups_that_cannot_be_decimal_need_no_settling():
    assert weights(["5"] * 20 + ["1 234", "1'234"]) == [5] * 20 + [1234, 1234]


def test_a_point_is_decimal_where_commas_separate():
    assert weights(["1.234"] * 20, ",") == [1.234] * 20


@pytest.mark.parametrize(("text", "separator"), [("1,234", ","), ("1.234", ";"), ("1.234", "\t")])
def test_a_number_that_nothing_settles_is_refused_with_the_flag(text, separator):
    with pytest.raises(
        InputError, match=rf"line 3: .* '{text}', .* --decimal '\.' or --decimal ','"
    ):
        weights(["5", text], separator)
    assert weights([text], separator, decimal=text[1]) == [1.234]


@pytest.mark.parametrize(("first", "last"), [("1.5", "2,5"), ("2,5", "1.5")])
def test_two_decimal_marks_are_refused(first, last):
    with pytest.raises(
        InputError, match=f"(?=.*'{first}' in [^ ]+, line 2)(?=.*'{last}' in [^ ]+, line 33)"
    ):
        weights([first, *["1"] * 30, last])


@pytest.mark.parametrize(
    ("settling", "doubtful"), [("13/04/2013", "2013-04-03"), ("04/13/2013", "2013-03-04")]
)
def test_one_date_anywhere_settles_the_others(settling, doubtful):
    expected = [parse_time(doubtful)] * 20 + [parse_time("2013-04-13")]
    assert times(["03/04/2013"] * 20 + [settling]) == expected


def test_a_date_that_reads_the_same_both_ways_needs_no_settling():
    assert times(["4.4.2013 10:00"]) == [parse_time("2013-04-04T10:00")]


def test_a_date_that_nothing_settles_is_refused_with_the_flag():
    with pytest.raises(InputError, match=r"line 2: .*'03/04/2013', .* --time-format 'day-first'"):
        times(["03/04/2013"] * 20)
    assert times(["03/04/2013"], time_format="month-first") == [parse_time("2013-03-04")]


def test_two_orders_are_refused():
    with pytest.raises(InputError, match="written in two ways"):
        times(["13/04/2013"] * 20 + ["04/13/2013"])


def test_json_is_settled_too():
    line = '{"id": 1, "time": "%s/04/2013", "weight": %s}\n'
    found = read(line % ("03", '"1.234"') * 5 + line % (13, '"0,5"') + line % (13, 1.5), timed=True)
    assert found.weights == [1234] * 5 + [0.5, 1.5]
    assert found.times[0] == parse_time("2013-04-03")


def test_a_spreadsheets_day_numbers_are_not_taken_for_seconds():
    with pytest.raises(InputError, match=r"line 2: .*time_unit"):
        times(["41459.5", "41460"] * 20)
    assert times(["41459.5"], time_unit="s") == [41_459_500]


@pytest.mark.parametrize("junk", [[], ["0"], ["2024050699"]])
def test_digits_that_may_spell_dates_are_refused(junk):
    texts = [f"20240506{hour:02}" for hour in range(24)] + junk
    with pytest.raises(InputError, match=r"'2024050600'.*time_format.*time_unit"):
        times(texts)
    assert times(texts, time_unit="s") == [int(text) * 1000 for text in texts]


def test_a_full_disk_is_named(monkeypatch):
    def full(piece, file):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pickle, "dump", full)
    with pytest.raises(InputError, match=r"No space left.*TMPDIR"):
        times(["03/04/2013"])


def test_one_doubtful_time_among_epochs_stops_the_file():
    with pytest.raises(InputError, match="line 22: The time field 'time' holds '2024050610'"):
        times(["1714989600"] * 20 + ["2024050610"])


def test_a_year_of_two_digits_needs_the_setting():
    with pytest.raises(InputError, match="Set time_format"):
        times(["17/06/09", "17/06/28"])
    assert times(["17/06/09"], time_format="%y/%m/%d") == [parse_time("2017-06-09")]
