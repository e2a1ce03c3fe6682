from datetime import date

import pytest

from gmstream import ConfigError
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings


def test_defaults():
    assert Settings.parse("orders", {"hop": None}).describe() == {
        "topic": "orders",
        "k": 1024,
        "seed": 0,
        "pane": "1m",
        "window": "1m",
        "hop": "1m",
        "retention": "1d",
    }


def test_a_unit_is_described_and_may_change():
    settings = Settings.parse("s", {"unit": "seat miles"})
    assert settings.describe()["unit"] == "seat miles"
    assert settings.fixed() == Settings.parse("s", {}).fixed()


def test_the_order_of_topics_means_nothing():
    assert Settings.parse("s", {"topic": ["us", "eu", "us"]}).fixed()["topic"] == ["eu", "us"]
    assert Settings.parse("s", {"topic": ["us"]}).fixed()["topic"] == "us"


@pytest.mark.parametrize("when", ["2024-05-06", date(2024, 5, 6), 1714953600, "1714953600000"])
def test_from_a_time(when):
    assert Settings.parse("s", {"from": when}).start == Start("time", 1_714_953_600_000)


def test_retention_defaults_to_1440_panes_and_at_least_a_window():
    assert Settings.parse("s", {"window": "6m", "hop": "4m"}).describe()["retention"] == "2d"
    assert Settings.parse("s", {"window": "1h", "hop": "1s"}).describe()["retention"] == "1h"


def test_window_and_retention_may_change_where_the_pane_does_not():
    first = Settings.parse("s", {"window": "1m"})
    assert (
        Settings.parse("s", {"window": "5m", "hop": "1m", "retention": "2h"}).fixed()
        == first.fixed()
    )


@pytest.mark.parametrize(
    ("size", "limit"), [("500MB", 500_000_000), ("1.5 GiB", 3 * 2**29), ("64kb", 64_000), (99, 99)]
)
def test_memory_limit(size, limit):
    assert Settings.parse("s", {"memory_limit": size}).memory_limit_bytes == limit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windw": "1m"}, "no setting 'windw': did you mean 'window'"),
        ({"window": "0s"}, "window is '0s'"),
        ({"hop": "2m"}, r"hop \(2m\) is longer than window"),
        ({"window": "1d", "hop": "1s"}, "86,400 panes"),
        ({"retention": "30s"}, "shorter than window"),
        ({"window": "1s", "retention": "400d"}, "more than 1,000,000 panes"),
        ({"k": 10**6}, "k "),
        ({"seed": "7"}, "seed "),
        ({"key": 5}, "key"),
        ({"unit": 5}, "unit is 5: give bytes"),
        ({"unit": " "}, "unit is ' '"),
        ({"unit": "a\nb"}, "unit is 'a.nb'"),
        ({"unit": "x" * 33}, "up to 32 characters"),
        ({"topic": []}, "names 0 topics"),
        ({"topic": ["a", "b c"]}, "topic is 'b c'"),
        ({"from": "newest"}, "from is 'newest': write earliest, latest, or a time"),
        ({"from": True}, "from is True"),
        ({"from": "-7x"}, "from is '-7x'"),
        ({"topic": "a/b"}, "topic is 'a/b'"),
        ({"memory_limit": "lots"}, "memory_limit is 'lots'"),
        ({"memory_limit": "0MB"}, "memory_limit is '0MB'"),
        ({"replication": 0}, "replication is 0"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(ConfigError, match=message):
        Settings.parse("s", options)
