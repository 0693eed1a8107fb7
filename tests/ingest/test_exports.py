"""One table, spelled as the programs that custodians use export it."""

from datetime import date

import pandas as pd
import pytest

TABLE = {
    "town": ["Köln", 'a "b", c', None],
    "wage": [1234.5, None, -0.25],
    "hours": [100_000, 0, 38],
    "born": [date(1980, 1, 31), date(1975, 3, 1), date(2001, 8, 15)],
    "union": [True, False, True],
}
FRAME = pd.DataFrame(TABLE)


def windows(text, encoding="cp1252"):
    return text.replace("\n", "\r\n").encode(encoding)


EXPORTS = {
    "R write.csv": '"","town","wage","hours","born","union"\n'
    '"1","Köln",1234.5,1e+05,1980-01-31,TRUE\n'
    '"2","a ""b"", c",NA,0,1975-03-01,FALSE\n'
    '"3",NA,-0.25,38,2001-08-15,TRUE\n',
    "R write.csv2": '"";"town";"wage";"hours";"born";"union"\n'
    '"1";"Köln";1234,5;1e+05;1980-01-31;TRUE\n'
    '"2";"a ""b"", c";NA;0;1975-03-01;FALSE\n'
    '"3";NA;-0,25;38;2001-08-15;TRUE\n',
    "R write.table": '"town" "wage" "hours" "born" "union"\n'
    '"1" "Köln" 1234.5 1e+05 1980-01-31 TRUE\n'
    '"2" "a \\"b\\", c" NA 0 1975-03-01 FALSE\n'
    '"3" NA -0.25 38 2001-08-15 TRUE\n',
    "pandas": FRAME.to_csv(),
    "pandas, continental": FRAME.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "Spark": "town,wage,hours,born,union\n"
    "Köln,1234.5,100000,1980-01-31,true\n"
    '"a \\"b\\", c",,0,1975-03-01,false\n'
    '"",-0.25,38,2001-08-15,true\n',
    "Stata export delimited": "town,wage,hours,born,union\n"
    "Köln,1234.5,1.00e+05,31jan1980,true\n"
    '"a ""b"", c",.a,0,01mar1975,false\n'
    ",-.25,38,15aug2001,true\n",
    "German Excel": windows(
        "town;wage;hours;born;union\n"
        "Köln;1.234,50 €;100.000;31.01.1980;WAHR\n"
        '"a ""b"", c";#NV;0;01. Mrz 1975;FALSCH\n'
        ";-0,25 €;38;15. August 2001;WAHR\n"
        ";;;;\n"
    ),
    "French Excel": windows(
        "town;wage;hours;born;union\n"
        "Köln;1\u202f234,50\xa0€;100\u202f000;31/01/1980;VRAI\n"
        '"a ""b"", c";#VALEUR!;0;1er mars 1975;FAUX\n'
        ";-0,25\xa0€;38;15 août 2001;VRAI\n",
        "utf-8-sig",
    ),
}


@pytest.mark.parametrize("program", EXPORTS)
def test_each_export_gives_the_same_table(read, program):
    assert read(EXPORTS[program]).values == TABLE


@pytest.mark.parametrize("encoding", ["cp850", "mac_roman"])
@pytest.mark.parametrize("town", ["Köln", "Gießen", "Jägerndorf", "Vendée"])
def test_dos_and_mac_text_does_not_pass_for_windows(read, refusal, town, encoding):
    content = windows(f"town;n\n{town};1\nMünster;2\n", encoding)
    assert f"{encoding} gives {town!r}" in refusal(content)
    assert read(content, encoding=encoding).values["town"] == [town, "Münster"]


def test_spaces_separate_only_what_is_clearly_a_table(read):
    assert read("a b c\n1 2 x\n3 4 y\n").values == {"a": [1, 3], "b": [2, 4], "c": ["x", "y"]}
    assert read("pay per year\n1 234 567\n2 000 000\n").values == {"pay per year": [1_234_567, 2_000_000]}
    assert list(read("place of birth\nRio de Janeiro\nNew York City\n").values) == ["place of birth"]


def test_a_time_of_day_is_not_taken_for_the_field_that_row_names_add(refusal):
    assert "inside dates" in refusal('"id" "seen"\n1 2024-01-31 08:00:00\n2 2024-02-01 09:00:00\n')


def test_a_backslash_before_a_closing_quote_stays(read):
    assert read('folder,n\n"C:\\",1\n"a\\""b",2\n').values == {"folder": ["C:\\", 'a\\"b'], "n": [1, 2]}
