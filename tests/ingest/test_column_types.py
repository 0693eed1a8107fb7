import re
from datetime import date, datetime, time

import pytest

JANUARY_31 = date(2024, 1, 31)


def column(*cells):
    return "n;x\n" + "".join(f'1;"{cell}"\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["1", "+2", "\u22123", "4.0", "1e3"], "integer", [1, 2, -3, 4, 1000]),
        (["1.5", ".5", "1e-320", "inf", "-Infinity"], "float", [1.5, 0.5, 1e-320, None, None]),
        (["1.5", "NA", "n/a", ".", "NAN", "Null", "#DIV/0!", ".a", ""], "float", [1.5, *[None] * 8]),
        (["1,234.5", "1,234", "12,34,567"], "float", [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "0,125"], "float", [1234.5, 1234, 0.125]),
        (["1'234.5", "12 345"], "float", [1234.5, 12345]),
        ([" $1,234.50 ", " $-   ", "-$2"], "float", [1234.5, 0, -2]),
        (["\uff11\uff12\uff0e\uff15", "3"], "float", [12.5, 3]),
        (["New\xa0York", "New York"], "text", ["New York", "New York"]),
        (["0870", "1234"], "text", ["0870", "1234"]),
        (["0x1F", "0x20", "3"], "text", ["0x1F", "0x20", "3"]),
        (["9007199254740993", "-9223372036854775808"], "integer", [2**53 + 1, -(2**63)]),
        (["9223372036854775808", "1"], "text", ["9223372036854775808", "1"]),
        (["true", "FALSE", "True", "NA"], "boolean", [True, False, True, None]),
        (["M", "F", "T"], "text", ["M", "F", "T"]),
        (["DE", "NA", "FR", "", "N/A"], "text", ["DE", "NA", "FR", None, None]),
        (["north", "NA", "None", "Nan"], "text", ["north", None, "None", "Nan"]),
        (["1.2.10", "1.3.11"], "text", ["1.2.10", "1.3.11"]),
        (
            ["2024-01-31", "2024/1/31", "31 Jan 2024", "31jan2024", "January 31, 2024"],
            "date",
            [JANUARY_31] * 5,
        ),
        (["31/01/2024", "01/02/2024"], "date", [JANUARY_31, date(2024, 2, 1)]),
        (["1/31/2024", "1/2/2024"], "date", [JANUARY_31, date(2024, 1, 2)]),
        (["0:05", "12:30 AM", "1:02:03.5 pm"], "time", [time(0, 5), time(0, 30), time(13, 2, 3, 500_000)]),
        (
            ["2024-01-31T10:00:00+02:00", "2024-01-31 08:00Z", "31JAN2024:08:00:00", "1/31/2024 8:00 AM"],
            "datetime",
            [datetime.combine(JANUARY_31, time(8))] * 4,
        ),
        (["", "NA"], "float", [None, None]),
    ],
)
def test_values_as_people_write_them(read, cells, kind, values):
    stored = read(column(*cells))
    assert (stored.types["x"], stored.values["x"]) == (kind, values)


@pytest.mark.parametrize(
    ("cells", "message", "options", "values"),
    [
        (["1.234", "5"], "ambiguous_number.*'1.234' on line 2.*decimal", {"decimal": "."}, [1.234, 5]),
        (["1.234", "5"], "ambiguous_number", {"thousands": "."}, [1234, 5]),
        (["1,234"], "ambiguous_number", {"decimal": ","}, [1.234]),
        (["1.5", "2.5", "3,5"], "'3,5' on line 4", {"missing": {"x": ["3,5"]}}, [1.5, 2.5, None]),
        (["1", "2", "n.k."], "stray_value.*'n.k.' on line 4", {"missing": {"*": ["n.k."]}}, [1, 2, None]),
        (["1", "2", "3+"], "stray_value", {"types": {"x": "text"}}, ["1", "2", "3+"]),
        (["$1,200.50", "(3.5)", "7-", "12%"], "per cent", {"types": {"x": "float"}}, [1200.5, -3.5, -7, 12]),
        (["1.234 €", "5 €"], "'1.234 €' on line 2.*decimal", {"decimal": ","}, [1234, 5]),
        (["12,5 %", "1,125%"], "per cent", {"types": {"x": "float"}}, [12.5, 1.125]),
        (["$5", "£6"], "mixes the currencies", {"types": {"x": "float"}}, [5, 6]),
        (["$5", "$6", "$1,2,3"], "'\\$1,2,3' on line 4", {"types": {"x": "text"}}, None),
        (["1.5", "2.5", "07"], "leading zero", {"types": {"x": "float"}}, [1.5, 2.5, 7]),
        (["01/02/2024"], "ambiguous_date.*line 2.*date_order", {"date_order": "dmy"}, [date(2024, 2, 1)]),
        (["01/02/2024"], "ambiguous_date", {"date_order": "mdy"}, [date(2024, 1, 2)]),
        (["31-Jan-24"], "two-digit years", {"date_order": "dmy"}, [JANUARY_31]),
        (["24/01/31"], "two-digit years", {"date_order": "ymd"}, [JANUARY_31]),
        (["31/01/2024", "01/31/2024"], "day first.*month first", {"types": {"x": "text"}}, None),
        (
            ["2024-01-31", "2024-01-30", "2023-02-29"],
            "'2023-02-29' on line 4",
            {"types": {"x": "text"}},
            None,
        ),
    ],
)
def test_what_is_unclear_is_refused_until_an_option_settles_it(
    read, refusal, cells, message, options, values
):
    assert re.search(message, refusal(column(*cells)))
    assert read(column(*cells), **options).values["x"] == (values or cells)


def test_a_late_value_decides_the_type(read, refusal):
    padding = "p" * 80
    body = "a,b,c,d,e\n" + f"1,1,870,1,{padding}\n" * 110_000  # more than one chunk
    stored = read(body + "NA,1.5,0870,1,p\n")
    assert list(stored.types.values()) == ["integer", "float", "text", "integer", "text"]
    assert stored.table.slice(110_000).to_pylist() == [{"a": None, "b": 1.5, "c": "0870", "d": 1, "e": "p"}]
    assert "'twelve' on line 110,002" in refusal(body + "1,1,1,twelve,p\n")


def test_a_mostly_declined_measurement_is_no_category(refusal):
    assert "30 other values: 'refused' on line 2" in refusal(column(*["refused"] * 30, *range(100, 115)))


def test_one_message_names_every_unclear_column(refusal):
    message = refusal("a;b\n1.234;01/02/2024\n")
    assert "Column 'a'" in message
    assert "Column 'b'" in message


def test_other_columns_settle_the_decimal_mark(read):
    stored = read("a;b\n1.234;0,5\n")
    assert stored.values == {"a": [1234], "b": [0.5]}
    assert "decimal comma of other columns" in stored.notes


def test_a_list_of_answers_is_not_read_as_a_fraction(refusal):
    assert "where other columns have decimal points" in refusal('wage,answers\n1.5,"1,2"\n2.5,3\n')


def test_rounding_a_long_integer_is_reported(read):
    assert "rounded 1 long integer" in read(column("9007199254740993", "0.5")).notes


def test_levels_that_differ_only_in_case_are_pointed_out(read):
    stored = read(column("Retail", "retail"))
    assert stored.values["x"] == ["Retail", "retail"]
    assert "'Retail' and 'retail' stay separate levels" in stored.notes


def test_missing_codes(read):
    content = "income,age,ok\n999999,99,true\n999999.00,999999,false\n10.5,0,true\n"
    stored = read(content, missing={"income": [999999], "*": ["0"], "ok": ["?"]})
    assert stored.values == {
        "income": [None, None, 10.5],
        "age": [99, 999999, None],
        "ok": [True, False, True],
    }
    assert "'income': 2 values matched the option missing" in stored.notes
    assert "'ok': no value matched" in stored.notes


def test_na_can_be_settled_either_way(read):
    assert read(column("NY", "NA"), missing={"x": ["NA"]}).values["x"] == ["NY", None]
    assert read(column("EMEA", "NA"), types={"x": "text"}).values["x"] == ["EMEA", "NA"]


def test_declared_types(read, refusal):
    types = {"a": "integer", "b": "float", "c": "boolean", "d": "date"}
    stored = read("a,b,c,d\n007,1,yes,20240131\n", types=types)
    assert stored.values == {"a": [7], "b": [1.0], "c": [True], "d": [JANUARY_31]}
    assert stored.types == types
    assert "does not fit '2.5' on line 3" in refusal(column("1", "2.5"), types={"x": "integer"})
    assert "Did you mean 'wage'?" in refusal("wage,n\n1,2\n", missing={"wag": ["9"]})
