import pandas as pd
import pytest
from pydantic import ValidationError

from sketchvault.ingest.options import ReadOptions
from tests.ingest.writers import sheet_of

TABLE = {"id": [1, 2, 30], "town": ["New York", "Bern", "La Paz"], "net pay": [1.5, None, 20.25]}
LEFT = "id  town      net pay\n1   New York  1.5\n2   Bern\n30  La Paz    20.25\n"
PACKED = "".join(f"{n:04}{'MF'[n % 2]}{20 + n} {5000 + 7 * n}\n" for n in range(1, 6))


@pytest.mark.parametrize(
    "content",
    [
        LEFT,
        LEFT.replace("\n", "\r\n"),
        LEFT.replace("1.5", "1,5").replace("20.25", "20,25"),
        "Pay by town\n\n" + LEFT + "\nSource: the census of that year\n",
        LEFT.replace("\n", "\n--  --------  -------\n", 1),
        pd.DataFrame(TABLE).to_string(na_rep=""),
        pd.DataFrame(TABLE).to_string(index=False),
    ],
)
def test_aligned_columns_are_found(read, content):
    stored = read(content)
    assert stored.values == TABLE
    assert stored.result.format == "fixed"


def test_late_lines_count_in_finding_the_columns(read):
    body = "".join(f"{n % 9:6} {n % 7:5} {n % 5:5}\n" for n in range(300))
    stored = read("     a     b     c\n" + body + "123456       12345\n")
    assert stored.table.slice(300).to_pylist() == [{"a": 123456, "b": None, "c": 12345}]


def test_packed_fields_need_their_widths(read, refusal):
    assert "fixed width" in refusal(PACKED)
    assert "fixed width" in refusal(PACKED, header_line=0)
    assert "fixed width" in refusal("0001205007\n0002215014\n0003225021\n")
    assert read(PACKED, widths=[4, 1, 2, 5]).values["column_3"] == [21, 22, 23, 24, 25]
    named = read(PACKED, widths="id=4,sex=1,age=2,pay=5").table.to_pylist()[0]
    assert named == {"id": "0001", "sex": "F", "age": 21, "pay": 5007}
    assert refusal(PACKED, widths="4,1,2").startswith("ragged_row: Line 1 has 12 characters")
    assert read(LEFT, widths="4,10,7").values == TABLE


@pytest.mark.parametrize("widths", ["4,0", "4,x", "a=4,3", ""])
def test_bad_widths(widths):
    with pytest.raises(ValidationError):
        ReadOptions(widths=widths)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a~b~c\n1~x~2\n3~y~4\n", "'~'"),
        ('"a,b,c"\n"1,x,2"\n"3,y,4"\n', "one quoted value"),
        ("SMITH1M\nJONES2F\nBROWN3M\n", "fixed width"),
        ("\\begin{tabular}{ll}\na & b\n\\end{tabular}\n", "markup"),
        ("a:b\n1:x\n3:y\n", "':'"),
        ("name pay\nAnn 1.5\nBartholomew 20\n", "space"),
        (
            "INSERT INTO t VALUES (1)\tx\n".replace("\tx", " and so on and so on and so on and on") * 3,
            "prose",
        ),
    ],
)
def test_one_column_of_nonsense_is_refused_with_the_cause(read, refusal, content, cause):
    message = refusal(content)
    assert message.startswith("not_a_table")
    assert cause in message
    assert len(read(content, separator="comma").values) == 1


@pytest.mark.parametrize(
    "cells",
    [
        ["city", "New York", "San Jose", "Los Altos"],
        ["full name", "Anna Lee", "John Doe", "Mary Poe"],
        ["start time", "2024-01-31 08:00", "2024-02-01 09:00"],
        ["net pay", "1 234", "2 345", "3 456"],
        ["code", "AB123456", "AB123457"],
    ],
)
def test_a_real_single_column_stays_one(read, cells):
    assert list(read("\n".join(cells) + "\n").values) == [cells[0]]


def test_a_sheet_that_holds_whole_lines_is_refused(read, refusal):
    sheet = sheet_of([["a;b"], ["1;x"], ["2;y"]])
    assert refusal(sheet).startswith("not_a_table")
    assert read(sheet, types={"a;b": "text"}).values == {"a;b": ["1;x", "2;y"]}


def test_no_break_spaces_align_columns_too(read):
    assert read(LEFT.replace(" ", "\xa0")).values == TABLE
