"""Numbers that are read as epochs, though they may be dates or days."""

import datetime as dt
import re

import pyarrow as pa
import pytest

from gmstream.events import parse_time
from tests.events.decoding import JULY_4, Message, decode
from tests.events.messages.writing import arrow

MOMENTS = [dt.datetime(2024, 5, 6, 10, 5, 7), dt.datetime(2025, 12, 31, 23, 59, 58)]


def batch_of(times, **settings):
    return decode(*({"id": 1, "time": time} for time in times), **settings)


@pytest.mark.parametrize("kind", [int, str, float])
@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m", "%y%m%d", "%y%m%d%H", "%y%m%d%H%M", "%y%m%d%H%M%S"),
        *("%d%m%Y", "%m%d%Y", "%d%m%Y%H%M", "%m%d%Y%H%M%S"),
    ],
)
def test_digits_that_spell_a_date_are_counted_with_a_warning_whose_advice_works(pattern, kind):
    texts = [moment.strftime(pattern) for moment in MOMENTS]
    values = list(map(kind, texts))
    batch = batch_of(values)
    (warning,) = batch.warnings
    assert (len(batch.events), warning.events) == (2, 2)
    assert f"time_format (--time-format) to '{pattern}'" in warning.text
    settled = batch_of(values, time_format=pattern)
    assert settled.events.times_ms.tolist() == [
        parse_time(dt.datetime.strptime(text, pattern).isoformat()) for text in texts
    ]
    unit = re.search(r"\(--time-unit\) to (\w+)", warning.text)[1]
    confirmed = batch_of(values[:1], time_unit=unit)
    assert confirmed.events.times_ms[0] == batch.events.times_ms[0]
    assert settled.warnings == confirmed.warnings == ()


@pytest.mark.parametrize("fraction", ["2", "25", "250", "2500", "25000"])
def test_digits_with_a_fraction_of_a_second(fraction):
    (warning,) = batch_of([int(f"20240506100507{fraction}")]).warnings
    assert "'%Y%m%d%H%M%S%f'" in warning.text


@pytest.mark.parametrize("text", ["2024050610.0", "2.02405061E+09", "2.02405E+11", "2.02405e13"])
def test_digits_as_a_spreadsheet_saves_them(text):
    (warning,) = batch_of([text]).warnings
    assert "'%Y%m%d%H" in warning.text


@pytest.mark.parametrize("value", [19849, "19849", 45418.5, 8035, -3000, 2024127, 28_583_160])
def test_a_small_number_may_not_be_seconds(value):
    batch = batch_of([value])
    assert batch.events.times_ms.tolist() == [float(value) * 1000]
    assert "(--time-unit) to d" in batch.warnings[0].text
    assert batch_of([value], time_unit="s").warnings == ()


@pytest.mark.parametrize(
    "times",
    [
        [1_705_061_005, 1_714_989_600_000, 1_714_989_600_000_000],
        range(2_024_050_600, 2_024_050_700),
        range(200_000_000_000, 600_000_000_000, 999_999_937),
        [0, 1, 60],
        ["1970-01-01T05:30:49Z", "2034-02-20T12:16:50Z"],
    ],
)
def test_true_times_get_no_warning(times):
    batch = batch_of(times)
    assert (len(batch.events), batch.warnings) == (len(times), ())


def test_a_message_s_timestamp_gets_no_warning():
    for time in (None, "kafka:timestamp", "expr:kafka:timestamp"):
        batch = decode(Message(b'{"id": 1}', timestamp=19_849_000), time=time)
        assert (len(batch.events), batch.warnings) == (1, ())


def test_one_date_among_many_epochs_is_found():
    (warning,) = batch_of([JULY_4] * 500 + [2024050610, None, "x"] + [JULY_4] * 500).warnings
    assert (warning.events, "holds 2024050610" in warning.text) == (1, True)


def test_a_column_of_arrow_is_doubted_too():
    assert decode(arrow(pa.table({"id": [1], "time": [202405061005]}))).warnings


@pytest.mark.parametrize(
    "settings",
    [
        {"time": "expr:at"},
        {"time": "expr:concat(day, hour)"},
        {"time": "expr:coalesce(absent, at)"},
        {"time": "expr:day * 100 + hour"},
        {"time": "expr:cast(at as timestamp)"},
        {"where": "at > '2024-06-01'"},
    ],
)
def test_what_an_expression_reads_as_a_time_is_doubted_too(settings):
    batch = decode({"id": 1, "at": 2024050610, "day": 20240506, "hour": 10}, **settings)
    (warning,) = batch.warnings
    assert "'%Y%m%d%H'" in warning.text
