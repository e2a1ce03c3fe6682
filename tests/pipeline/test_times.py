import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.errors import ConfigError, InputError
from gmstream.pipeline.columns import ErrorCode
from gmstream.pipeline.times.reader import TimeReader, parse_time
from tests.formats.decoding import JULY_4, Message, decode, reasons

HOUR = 3_600_000
AT = JULY_4 + 13 * HOUR + 5 * 60_000 + 3000  # 13:05:03
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
seeded = settings(derandomize=True, deadline=None, database=None)


def read(values, **settings):
    times, errors = TimeReader(**settings)(pa.array(values))
    return [ErrorCode(f).name if f else int(t) for t, f in zip(times, errors, strict=True)]


def read_one(text, **settings):
    """A text's time, which must be the same on the quick path and the two slower ones."""
    [alone] = read([text], **settings)
    assert read(["x", text], **settings)[1] == alone
    assert read(["2013-02-30T00:00:00Z", "2013-02-30T00:00:00", text], **settings)[2] == alone
    return alone


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("2013-07-04T13:05:03Z", AT),
        ("2013-07-04t13:05:03z", AT),
        ("2013-07-04 13:05:03", AT),
        (" 2013-07-04 13:05:03 UTC ", AT),
        ("2013-07-04T15:05:03+02:00", AT),
        ("2013-07-04 07:35:03 -0530", AT),
        ("2013-07-04 14:05:03+01", AT),
        ("2013-07-04T13:05:03.5Z", AT + 500),
        ("2013-07-04 13:05:03,123", AT + 123),
        ("2013-07-04T13:05:03.999999999Z", AT + 999),
        ("2013-07-04T15:05:03.1234567+02:00", AT + 123),
        ("1969-12-31 23:59:59.999999999", -1),
        ("0001-01-01T00:00:00.000000001Z", -62_135_596_800_000),
        ("9999-12-31T23:59:59.999999999Z", 253_402_300_799_999),
        ("2013-07-04T13:05", AT - 3000),
        ("2013-07-04", JULY_4),
        ("2013/7/4 1:05:03 PM", AT),
        ("2013-07-04 12:00 am", JULY_4),
        ("20130704T130503Z", AT),
        ("2013-07-03T23:59:60Z", JULY_4 - 1),
        ("1969-12-31T23:59:59.9999Z", -1),
        ("04/Jul/2013:13:05:03 +0000", AT),
        ("[04/Jul/2013:06:05:03 -0700]", AT),
        ("Thu, 04 Jul 2013 13:05:03 GMT", AT),
        ("4 July 2013", JULY_4),
        ("July 4, 2013 1:05:03 PM", AT),
        ("Thu Jul  4 13:05:03 2013", AT),
        ("Thu Jul 04 13:05:03 UTC 2013", AT),
        ("2013 Jul  4 13:05:03.250", AT + 250),
        ("2013-07-04 06:05:03 -0700 PDT", AT),
        ("Thu, 04 Jul 2013 06:05:03 -0700 (PDT)", AT),
        ("0001-01-01T00:00:00Z", -62_135_596_800_000),
        ("9999-12-31T23:59:59.999Z", 253_402_300_799_999),
    ],
)
def test_layouts_that_need_no_setting(text, time):
    assert read_one(text) == parse_time(text) == time


@pytest.mark.parametrize(
    "text",
    [
        *("2013-02-29", "2013-13-01", "2013-07-00", "2013-07-04T24:00:00Z", "2013-07-04 13:60"),
        *("2013-07-04 13:05 PM", "2013-07-04T00:00:00+25:00"),
        *("0000-12-31", "0001-01-01T00:00:00+01:00", "31/Jun/2013:00:00:00 +0000", "yesterday"),
        *("0x10", "1e30", "9" * 19, "9" * 400, "inf", "2013-07", "13:05:03"),
    ],
)
def test_what_is_no_time(text):
    assert read_one(text) == "BAD"
    with pytest.raises(InputError, match="ISO 8601"):
        parse_time(text)


@pytest.mark.parametrize(
    ("number", "time"),
    [
        (1_372_896_000, JULY_4),
        (1_372_896_000.123, JULY_4 + 123),
        (1_372_896_000_123, JULY_4 + 123),
        (1_372_896_000_123.9, JULY_4 + 123),
        (1_372_896_000_123_999, JULY_4 + 123),
        (1_372_896_000_123_999_999, JULY_4 + 123),
    ],
)
def test_an_epoch_tells_its_unit_by_size(number, time):
    assert read([number]) == read([number, 5])[:1] == [time]
    assert read_one(str(number)) == parse_time(number) == time


@pytest.mark.parametrize("number", [0, -1.5, 19_849, 202405061005, 10**11, 638505828000000000])
def test_no_unit_is_inferred_for_an_epoch_before_1991_or_far_ahead(number):
    assert read([number]) == read([str(number)]) == ["AMBIGUOUS"]
    assert parse_time(number) < 10**13  # which may well be the bound of a range


@pytest.mark.parametrize(
    ("stamp", "time"), [(JULY_4, JULY_4), (JULY_4 // 1000, JULY_4), (5000, 5000)]
)
def test_a_kafka_timestamp_in_seconds_is_read_as_such(stamp, time):
    batch = decode(Message(b'{"id": 1}', timestamp=stamp))
    assert batch.events.times_ms.tolist() == [time]


def test_time_unit_overrides_the_size():
    assert read([1500, 20130704], time_unit="ms") == [1500, 20130704]
    assert read([JULY_4, 2**62, -(2**62)], time_unit="s") == ["BAD"] * 3


def test_epoch_days_are_dates():
    assert read([15890, -1, 2**62], time_unit="d") == [JULY_4, -24 * HOUR, "BAD"]
    assert read(["15890", "15890.083333333"], time_unit="d") == [JULY_4, JULY_4 + 2 * HOUR]
    assert read(["15.890", "15890"], time_unit="d") == ["BAD", JULY_4]  # grouped by a point
    assert read([15890], time_unit="d", timezone="-01") == [JULY_4 + HOUR]
    spreadsheet = decode({"id": 1, "day": 41459.5}, time="expr:day - 25569", time_unit="d")
    assert spreadsheet.events.times_ms.tolist() == [JULY_4 + 12 * HOUR]


@pytest.mark.parametrize("value", ["03/04/2013", "13/04/2013 10:00", "3.4.13", 20130704])
def test_an_ambiguous_time_is_refused_with_the_flag_that_settles_it(value):
    batch = decode({"id": 1, "time": value})
    assert reasons(batch) == [(0, "ambiguous_time")]
    assert "Set time_format" in batch.rejections[0].detail


@pytest.mark.parametrize(
    ("time_format", "value", "time"),
    [
        ("day-first", "04/07/2013 13:05:03", AT),
        ("day-first", "4.7.13", JULY_4),
        ("day-first", "07/13/2013", "BAD"),
        ("day-first", "2013-07-04", JULY_4),
        ("month-first", "7/4/2013 1:05:03 PM", AT),
        ("%Y%m%d", 20130704, JULY_4),
        ("%Y%m%d%H%M%S", "20130704130503", AT),
        ("%Y%m%d", "2013-07-04", "BAD"),
        ("%Y-%d-%m", "2013-04-07", JULY_4),
        ("%a %b %d %H:%M:%S %z %Y", "Thu Jul  4 14:05:03 +0100 2013", AT),
        ("%B %d, %y (%I.%M.%S.%f %p)", "July 4, 13 (01.05.03.25 pm)", AT + 250),
        ("%Y年%m月%d日", "2013年7月4日", JULY_4),
        ("%d.%m.%Y", "30.02.2013", "BAD"),
        ("%d%m%Y", 1072013, JULY_4 - 72 * HOUR),
        ("%Y%m%d%H", "2013070400.0", JULY_4),
        ("%d%m%Y", "4072013.00", JULY_4),
        ("%Y %b %e", "2013 Jul  4", JULY_4),
    ],
)
def test_time_format(time_format, value, time):
    assert read([value], time_format=time_format) == [time]


def test_timezone_applies_only_to_times_that_state_none():
    local = ["2013-07-03 20:00:00", "03/Jul/2013:20:00:00", "2013-07-04T00:00:00Z", "1372896000"]
    assert read(local, timezone="America/New_York") == [JULY_4] * 4
    assert read([dt.datetime(2013, 7, 4, 5, 30)], timezone="+05:30") == [JULY_4]
    assert read([dt.date(2013, 7, 4)], timezone="-01") == [JULY_4 + HOUR]
    assert read([dt.datetime(2013, 7, 4, tzinfo=dt.UTC)], timezone="Asia/Tokyo") == [JULY_4]


@pytest.mark.parametrize("name", ["America/New_York", "Australia/Lord_Howe", "America/Sao_Paulo"])
def test_a_year_of_local_times_agrees_with_zoneinfo(name):
    clocks = np.arange("2013-01", "2014-01", np.timedelta64(29, "m"), "datetime64[s]")
    zone = ZoneInfo(name)
    expected = [int(clock.replace(tzinfo=zone).timestamp()) * 1000 for clock in clocks.tolist()]
    assert read(clocks, timezone=name) == expected


@pytest.mark.parametrize(
    "name", ["America/Los_Angeles", "Europe/Dublin", "America/Havana", "Australia/Sydney"]
)
def test_a_year_of_times_with_zone_names_agrees_with_zoneinfo(name):
    """Every half hour, so each repeated hour comes with both of its names."""
    seconds = range(1_704_067_200, 1_735_689_600, 1800)
    texts = [f"{dt.datetime.fromtimestamp(n, ZoneInfo(name)):%F %T %Z}" for n in seconds]
    assert read(texts, timezone=name) == [n * 1000 for n in seconds]


@pytest.mark.parametrize(
    ("text", "time_format"),
    [
        ("2013-07-04 06:05:03 pdt", None),
        ("2013-07-04 6:05:03 AM PDT", None),
        ("Thu, 04 Jul 2013 06:05:03 PDT", None),
        ("Thu Jul  4 06:05:03 PDT 2013", None),
        ("7/4/2013 06:05:03 PDT", "month-first"),
        ("PDT 2013.07.04 06:05:03", "%Z %Y.%m.%d %H:%M:%S"),
    ],
)
def test_a_zone_name_in_each_layout(text, time_format):
    assert read([text], time_format=time_format, timezone="America/Los_Angeles") == [AT]


@pytest.mark.parametrize(
    ("text", "timezone", "advice"),
    [
        ("2024-05-06 03:00:00 PDT", None, "or timezone for a zone's name"),
        ("Mon May  6 03:00:00 PDT 2024", None, "or timezone for a zone's name"),
        ("2024-05-06 03:00:00 EDT", "America/Los_Angeles", "a timezone that uses it"),
        ("2024-05-06 03:00:00 PST", "America/Los_Angeles", "a timezone that uses it"),
        ("2024-05-06 03:00:00 PDT", "-07:00", "a timezone that uses it"),
        ("2014-10-26 01:30:00 MSK", "Europe/Moscow", "MSK"),  # both hours had that name
        ("2024-02-30 03:00:00 UTC", "America/Los_Angeles", "not a time in the years"),
        ("2024-02-03 13:00:00 PM", "America/Los_Angeles", "not a time in the years"),
    ],
)
def test_a_zone_name_is_never_guessed(text, timezone, advice):
    batch = decode({"id": 1, "time": text}, {"id": 1, "time": "2024-05-06"}, timezone=timezone)
    assert reasons(batch) == [(0, "bad_time" if timezone else "ambiguous_time")]
    assert advice in batch.rejections[0].detail


@pytest.mark.parametrize("text", ["Jul  4 13:05:03", "Jul 04 13:05:03.000", "Jul 4 13:05:03"])
def test_a_time_with_no_year_is_read_as_its_rejection_advises(text):
    event = {"id": 1, "at": text}
    assert "expr:concat('2024 ', FIELD)" in decode(event, time="at").rejections[0].detail
    for time in ("expr:concat('2013 ', at)", "expr:concat(at, ' 2013')"):
        assert decode(event, time=time).events.times_ms.tolist() == [AT]


def test_a_pattern_with_no_year_is_told_how_to_get_one():
    with pytest.raises(ConfigError, match="expr:concat"):
        TimeReader("%b %d %H:%M:%S")


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_timestamps_of_any_unit(unit):
    assert read(np.array(["2013-07-04", "1970-01-01T00:00:01"], f"M8[{unit}]")) == [JULY_4, 1000]


@seeded
@given(
    st.datetimes(dt.datetime(2, 1, 1), dt.datetime(9998, 1, 1)),
    st.integers(-1439, 1439),
    st.sampled_from("T "),
)
def test_iso_8601_agrees_with_the_standard_library(clock, minutes, separator):
    moment = clock.replace(tzinfo=dt.timezone(dt.timedelta(minutes=minutes)))
    assert read_one(moment.isoformat(separator)) == (moment - EPOCH) // dt.timedelta(milliseconds=1)


@settings(seeded, max_examples=300)
@given(
    st.from_regex(
        r"\A20[01][0-4]-[01][0-3]-[0-3][0-9]([T ][0-2][0-9](:?[0-6]0(:?[0-6]0(\.[0-9]{0,10})?)?)?)?"
        r"(Z|[+-][0-2][0-9](:?[0-6]0)?)?\Z"
    )
)
def test_a_text_near_iso_8601_has_one_outcome_on_every_path(text):
    assert read_one(text) == read([f" {text}"])[0]


@pytest.mark.parametrize("value", [None, True, "", "\ud800", float("nan"), 10**400])
def test_parse_time_raises_only_input_errors(value):
    with pytest.raises(InputError):
        parse_time(value)
