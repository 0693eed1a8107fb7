from datetime import date, datetime, time

import pandas as pd
import pyreadstat
import pytest

from tests.ingest.writers import sheet_of

SAVERS = {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta}
NEW_YEAR = datetime.fromisoformat("2020-01-01T08:00")


@pytest.mark.parametrize(
    ("shown", "hours", "values"),
    [
        ("[h]:mm", [6, 12], [21_600, 43_200]),
        ("[h]:mm:ss", [6, 24, 30, 2400], [21_600, 86_400, 108_000, 8_640_000]),
        ("h:mm", [6, 24, 30, 2400], [21_600, 86_400, 108_000, 8_640_000]),
        ("h:mm", [30, 51], [108_000, 183_600]),
        ("h:mm", [0, 6], [time(0), time(6)]),
    ],
)
def test_excel(read, shown, hours, values):
    assert (
        read(sheet_of([["t", "n"], *([h / 24, 1] for h in hours)], formats={0: shown})).values["t"] == values
    )


@pytest.mark.parametrize(
    ("kind", "shown", "numbers", "values"),
    [
        ("sav", "TIME8", [3600, 144_000], [3600, 144_000]),
        ("sav", "TIME8", [-60, 3600], [-60, 3600]),
        ("sav", "TIME8", [0, 3600], [time(0), time(1)]),
        ("sav", "DTIME11", [60, 3600], [60, 3600]),
        ("xpt", "TIME8.", [3600, 86_400], [3600, 86_400]),
        ("xpt", "TOD8.", [1_893_484_800, None], [NEW_YEAR, None]),
        ("dta", "%tcHH:MM", [3_600_000, 108_000_000], [3600, 108_000]),
        ("dta", "%tcHH:MM", [1_893_484_800_000], [NEW_YEAR]),
    ],
)
def test_statistical_files(read, tmp_path, kind, shown, numbers, values):
    frame = pd.DataFrame({"t": numbers, "n": 1}, dtype=float)
    SAVERS[kind](frame, tmp_path / "file", variable_format={"t": shown})
    stored = read(tmp_path / "file")
    assert stored.values["t"] == values
    assert ("seconds" in stored.notes) == isinstance(values[0], int)


def test_text(read, refusal):
    assert read("t,n\n8:00:00,1\n30:15:00.5,1\n-0:01:00,1\n").values["t"] == [28_800, 108_900.5, -60]
    content = "t,n\n8:00,1\n9:00,1\n30:15,1\n"
    assert "hours and minutes" in refusal(content)
    assert read(content, types={"t": "float"}).values["t"] == [28_800, 32_400, 108_900]


def test_date_serials_are_pointed_out_and_read_on_request(read, refusal):
    for content in (
        "birthDate,n\n45292,1\n25569,1\n",
        sheet_of([["birthDate", "n"], [45292, 1], [25569, 1]]),
    ):
        assert '{"birthDate": "date"}' in read(content).notes
        assert read(content, types={"birthDate": "date"}).values["birthDate"] == [
            date(2024, 1, 1),
            date(1970, 1, 1),
        ]
    assert "serial numbers" in read("v,n\n45292,1\n45300,1\n44000,1\n").notes
    assert read("pay,n\n45292,1\n25569,1\n61000,1\n").notes == ""
    assert read("at,n\n43831.333333333,1\n", types={"at": "datetime"}).values["at"] == [NEW_YEAR]
    assert "count of days" in refusal("d,n\n2024-01-02,1\n2024-01-03,1\n45292,1\n")
