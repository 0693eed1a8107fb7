import pytest
from pydantic import ValidationError

from sketchvault.ingest.options import ReadOptions

TABLE = {"a": [1, 3], "b": ["x", "y"], "c": [2.5, 4.5]}
BODY = "1,x,2.5\n3,y,4.5\n"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Survey\n\na,b,c\n" + BODY, "Took line 3 as the header"),
        ("Survey,,\nExported,2024-01-31,\n,,\na,b,c\n" + BODY, "Took line 4 as the header"),
        ("Person,,Pay\na,b,c\n" + BODY, "Took line 2 as the header"),
        ("# by x, y, z\n# in 2024\na,b,c\n" + BODY, "Took line 3 as the header"),
        ("sep=;\na;b;c\n1;x;2.5\n3;y;4.5\n", ""),
        ("```csv\na,b,c\n" + BODY + "```", "below the table"),
        ("a,b,c\n" + BODY + "\nSource: the census\n", "from line 5: 'Source: the census'"),
        ("a,b,c\n1,x,2.5\n\n , ,\n   \n3,y,4.5", "Skipped 3 blank lines; the first is line 3"),
        ("a,b,c\r\n1,x,2.5\r3,y,4.5\n\x1a", ""),
        ('a , "b", c\n 1, "x" , 2.5\n3\xa0, "y", "4.5"\n', ""),
        ("a,b,c\n1,x,2.5,\n3,y,4.5,\n", "no name and no values"),
        ("a,b,c,\n" + BODY, ""),
        (",a,b,c\n0,1,x,2.5\n7,3,y,4.5\n", "as a row index"),
        ("Unnamed: 0,a,b,c\n0,1,x,2.5\n7,3,y,4.5\n", "as a row index"),
        ('"a","b","c"\n"1",1,"x",2.5\n"2",3,"y",4.5\n', "R's row names"),
    ],
)
def test_layouts_give_the_clean_table(read, content, note):
    stored = read(content)
    assert stored.values == TABLE
    assert note in stored.notes


def test_a_clean_file_has_no_notes(read):
    assert read("a,b,c\n" + BODY).result.notes == []


def test_names_become_present_and_distinct(read):
    stored = read('x,x,x_2,,"two\nlines",=cmd()\n1,2,3,4,5,6\n')
    assert list(stored.values) == ["x", "x_3", "x_2", "column_4", "two lines", "=cmd()"]
    assert "repeats the name 'x'" in stored.notes


def test_an_unnamed_first_column_stays_if_it_is_text_or_asked_for(read):
    assert read(",mpg\nMazda,21\nFiat,32\n").values == {"column_1": ["Mazda", "Fiat"], "mpg": [21, 32]}
    assert read(",x\n5,1\n9,2\n", types={"column_1": "integer"}).values == {"column_1": [5, 9], "x": [1, 2]}


def test_a_header_with_a_gap_is_not_taken_for_a_title(read):
    assert read("a,,c\nx,y,z\np,q,r\n").values == {"a": ["x", "p"], "column_2": ["y", "q"], "c": ["z", "r"]}


def test_years_may_name_columns(read):
    assert read("land,2019,2020\nDE,1,2\n").values == {"land": ["DE"], "2019": [1], "2020": [2]}


def test_a_file_without_names_needs_header_line(read, refusal):
    assert refusal(BODY).startswith("ambiguous_header: Line 1 looks like data")
    assert refusal("Ann,x,4\nBo,y,5\n").startswith("ambiguous_header")
    assert list(read(BODY, header_line=0).values.values()) == list(TABLE.values())
    assert read("0,1\n5,6\n", header_line=1).values == {"0": [5], "1": [6]}
    assert read("p,q,r\na,b,c\n" + BODY, header_line=2).values == TABLE
    assert "past the end" in refusal(BODY, header_line=9)


def test_separators(read, refusal):
    assert read("a;b\n1,5;2,5\n").values == {"a": [1.5], "b": [2.5]}
    assert read("mass, kg;size, cm\n1,5;2,5\n").values == {"mass, kg": [1.5], "size, cm": [2.5]}
    assert read('"a","b;c"\n"1","x;y"\n').values == {"a": [1], "b;c": ["x;y"]}
    assert read("a\n1,5\n2\n3,25\n").values == {"a": [1.5, 2, 3.25]}
    assert read("a  b\n1   2\n", separator="space").values == {"a": [1], "b": [2]}
    assert refusal("a;b|c\nx;y|z\n").startswith("ambiguous_separator")
    assert read("a;b|c\nx;y|z\n", separator="bar").values == {"a;b": ["x;y"], "c": ["z"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n" + BODY + "5,z\n" + BODY, "ragged_row: Line 4 has 2 fields where the header has 3: '5,z'"),
        ("a,b,c\n" + BODY + "5,z,6,7\n" + BODY, "ragged_row: Line 4 has 4 fields"),
        ("a,b,c\n" + BODY + "Part two\n" + BODY, "ragged_row: Line 4 has 1 field"),
        ("a,b,c,d\nx,y,z\np,q,r\n", "ragged_row: Line 2 has 3 fields"),
        ("a,b\nNew York,1\nNew Yo", "ragged_row: Line 3"),
        ('a,b\n1,"5 inch\n2,x\n3,"6 inch\n4,y\n', "unclosed_quote: A quote opens on line 2"),
        ('a,b\n1,x\n2,"cut sho', "unclosed_quote: A quote opens on line 3"),
        ("a,b\nnorth,1\nsouth,2\nTotal,3\n", "totals_row: Column 'a' ends with 'Total' on line 4"),
        ("a,b\n", "empty_file"),
        ("\n\n", "empty_file"),
        ("", "empty_file"),
        ('[{"a": 1}]', "unsupported_format: 'upload' is JSON"),
        (bytes(range(32)) * 9, "unsupported_format"),
    ],
)
def test_faults_are_named(refusal, content, message):
    assert refusal(content).startswith(message)


def test_lines_are_counted_through_chunks_and_line_breaks_in_values(read, refusal):
    text = "x" * 500 + "\n" + "y" * 500
    content = "n,text\n" + "".join(f'{number},"{text}"\n' for number in range(9000))
    stored = read(content)
    assert stored.values["n"] == list(range(9000))
    assert stored.columns["text"].levels == (text,)
    assert "'oops' on line 18,002" in refusal(content + "oops,z\n")


def test_code_pages(read, refusal):
    western = read("city,n\nZürich,1\nMálaga,2\n".encode("cp1252"))
    assert western.values["city"] == ["Zürich", "Málaga"]
    assert "read as cp1252. If 'Zürich'" in western.notes
    for city, encoding in [
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("東京都", "cp932"),
        ("Αθήνα", "cp1253"),
    ]:
        content = f"city,n\n{city},1\n".encode(encoding)
        assert refusal(content).startswith("ambiguous_encoding: Line 2")
        assert read(content, encoding=encoding).values["city"] == [city]


def test_turkish_does_not_pass_for_western(refusal):
    assert refusal("city,n\nMuğla,1\n".encode("cp1254")).startswith("ambiguous_encoding")


def test_a_byte_order_mark_beats_the_option(read):
    assert read("é,n\n1,2\n".encode("utf-8-sig"), encoding="cp1252").values == {"é": [1], "n": [2]}


def test_a_stray_byte_in_utf8_is_not_taken_for_a_code_page(refusal):
    content = "city,n\nZürich,1\nKöln,2\n".encode() + "Málaga,3\n".encode("cp1252")
    assert refusal(content).startswith("bad_encoding: Line 4")


def test_accents_are_composed(read):
    assert read("city,n\nZu\u0308rich,1\nZürich,2\n").columns["city"].levels == ("Zürich",)


@pytest.mark.parametrize(
    "options", [{"encoding": "rot13"}, {"separator": "ab"}, {"decimal": ",", "thousands": ","}, {"sep": ";"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValidationError):
        ReadOptions(**options)
