"""Conditions, expressions and fields of several parts, in the commands that read files."""

import pytest

from tests.cli.runner import count, error, run, write

ORDERS = "shop,order,line,price\na,o1,1,10\na,o1,2,20\na,o2,1,5\n"


def values(*arguments, stdin=None):
    return {row["key"]: row["value"] for row in count(*arguments, stdin=stdin)}


def test_the_date_order_is_detected_in_a_time_of_two_columns():
    text = "date,time,id,weight\n13/05/2024,10:00:00,a,10\n13/05/2024,11:30:00,b,20\n"
    rows = count("-", "--window=1h", "--time=date", "--time=time", stdin=text)
    assert [(row["start"][11:16], row["value"]) for row in rows] == [("10:00", 10), ("11:00", 20)]


def test_filtered_rows_are_reported_beside_rejected_ones():
    flags = "--id=order", "--where=PRICE > 5", "--weight=expr:price / (line - 1)"
    lines = run("count", "-", *flags, stdin=ORDERS).stderr.splitlines()
    assert lines[:2] == ["Filtered 1 of 3 rows.", "Rejected 1 of 3 rows:"]
    assert "line 2: The weight expression 'price / (line - 1)' cannot be computed" in lines[2]


def test_a_condition_that_no_row_meets_shows_what_the_rows_held():
    result = run("count", "-", "--id=order", "--where=shop = 'A'", "--output=json", stdin=ORDERS)
    assert not result.stdout
    assert "no row of standard input meets the condition: 'shop' is 'a'" in result.stderr


def test_a_file_whose_passing_rows_are_all_rejected_is_an_error():
    flags = "--id=order", "--where=line = 2", "--weight=shop"
    assert "no usable row" in error("count", "-", *flags, stdin=ORDERS)


@pytest.mark.parametrize(
    ("flag", "status", "complaint"),
    [
        ("--where=prise > 1", 1, "Did you mean 'price'?"),
        ("--weight=expr:2 * prise", 1, "no column 'prise' for the weight"),
        ('--where=shop = "b"', 1, "Text goes in single quotes"),
        ("--where=kafka:topic = 'a'", 2, "only a message has"),
        ("--where=price >", 2, "position 7"),
    ],
)
def test_a_mistake_stops_the_command(flag, status, complaint):
    assert complaint in error("count", "-", "--id=order", flag, stdin=ORDERS, status=status)


def test_the_decimal_mark_and_date_order_are_detected_for_expressions():
    text = "id;price;n;day\na;1.234;1;05/03/2024\nb;2;0,5;13/03/2024\nc;7;1;01/04/2024\n"
    flags = "--weight=expr:price * n", "--where=day < '2024-04-01'"
    assert values("-", *flags, stdin=text) == {"": 1235}
    assert "--decimal" in error("count", "-", *flags, stdin=text.replace("0,5", "1"))


def test_saved_files_keep_the_count_of_filtered_rows(tmp_path):
    orders = write(tmp_path / "orders.csv", ORDERS)
    some, every, both = (tmp_path / name for name in ("some", "every", "both"))
    run("count", orders, "--id=order", "--where=line = 2", "--save", some)
    run("count", orders, "--id=order", "--save", every)
    assert b"filtered" not in every.read_bytes()
    assert "has no condition" in run("merge", some, some, every, "--save", both).stderr
    assert "filtered     4\n" in run("inspect", both).stdout


def test_a_name_with_a_hyphen_is_not_left_to_look_like_a_subtraction():
    found = error("count", "-", "--where=sc-status = 200", stdin="id,sc-status\na,200\n")
    assert "a name such as a-b in double quotes" in found
