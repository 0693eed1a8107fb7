import io
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from sketchvault.ingest.options import ReadLimits, ReadOptions
from sketchvault.ingest.pipeline import read_table
from sketchvault.ingest.raw_table import Job
from sketchvault.ingest.readers import statistical
from tests.ingest.writers import WRITERS

DAYS = [date(2018, 5, 6), date(1880, 5, 6), date(1960, 1, 1), date(1583, 1, 1)]
CLOCKS = [time(10, 10, 10), time(10, 10, 10), time(0), time(0)]
SAMPLE = {
    "mychar": list("abcde"),
    "mynum": [1.1, 1.2, -1000.3, -1.4, 1000.3],
    "mydate": [*DAYS, None],
    "dtime": [*map(datetime.combine, DAYS, CLOCKS), None],
    "mylabl": [1, 2, 1, 2, 1],
    "myord": [1, 2, 3, 1, 1],
    "mytime": [time(10, 10, 10), time(23, 10, 10), time(0), time(16, 10, 10), None],
}


def stata(frame, **options):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("kind", ["csv", "dta", "sav", "zsav", "sas7bdat", "xpt"])
def test_every_sample_holds_the_same_table(read, shared_data, kind):
    stored = read((shared_data / "formats" / f"sample.{kind}").read_bytes())
    assert stored.result.format == kind
    assert stored.values == {name.upper() if kind == "xpt" else name: v for name, v in SAMPLE.items()}
    assert list(stored.types.values()) == ["text", "float", "date", "datetime", "integer", "integer", "time"]


@pytest.mark.parametrize("kind", ["dta", "sav", "zsav"])
def test_labels_are_kept_beside_the_codes(read, shared_data, kind):
    column = read(shared_data / "formats" / f"sample.{kind}").columns["mylabl"]
    assert (column.label, column.value_labels) == ("labeled", {"1": "Male", "2": "Female"})
    assert (column.levels, column.level_counts) == ((1, 2), (3, 2))


def test_user_defined_missing_values_are_missing(read, shared_data):
    sav, csv = (read(shared_data / "formats" / f"sample_missing.{kind}") for kind in ("sav", "csv"))
    assert sav.values["mynum"] == [*SAMPLE["mynum"], None, None]
    assert sav.path.read_bytes() == csv.path.read_bytes()
    assert "'myord': 2 values that the file declares missing" in sav.notes
    assert read(shared_data / "formats" / "missing_test.sav").values == {"var1": [None, 2]}


@pytest.mark.parametrize("kind", ["dta", "sas7bdat"])
def test_extended_missing_values_are_missing(read, shared_data, kind):
    stored = read(shared_data / "formats" / f"missing_test.{kind}")
    assert stored.values == {f"var{number}": [1 if number == 9 else None] for number in range(1, 10)}


def test_a_hebrew_name_survives(read, shared_data):
    stored = read(shared_data / "formats" / "hebrews.sav")
    assert stored.values["ותק_ב"][:3] == [33, 34, 15]
    assert stored.result.table.rows == 99


def test_duplicate_value_labels_keep_their_codes(read):
    labels = {"answer": {1: "yes", 8: "refused", 9: "refused"}}
    stored = read(stata(pd.DataFrame({"answer": [1, 8, 9]}), value_labels=labels))
    assert stored.values == {"answer": [1, 8, 9]}
    assert stored.columns["answer"].value_labels == {"1": "yes", "8": "refused", "9": "refused"}


def test_missing_codes_match_a_float32_column(read):
    frame = pd.DataFrame({"x": np.array([0.5, -99.9], np.float32)})
    assert read(stata(frame), missing={"x": [-99.9]}).values == {"x": [0.5, None]}


def test_types_convert_a_statistical_files_columns(read):
    frame = pd.DataFrame({"id": [12345678901234.0, 2.0], "wage": ["1.5", "NA"], "zip": ["007", "NA"]})
    stored = read(stata(frame), types={"id": "text", "wage": "float"})
    assert stored.values == {"id": ["12345678901234", "2"], "wage": [1.5, None], "zip": ["007", "NA"]}


def test_spss_missing_ranges_and_strings(read, tmp_path):
    frame = pd.DataFrame({"x": [1.0, 97.0, 99.0], "s": ["a", "DK", "b"]})
    ranges = {"x": [{"lo": 97, "hi": 99}], "s": ["DK"]}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges=ranges)
    assert read(tmp_path / "a.sav").values == {"x": [1, None, None], "s": ["a", None, "b"]}


@pytest.mark.parametrize("rows", [20, 25])
@pytest.mark.parametrize("kind", ["dta 118", "sav", "zsav", "xpt"])
def test_a_file_longer_than_one_chunk_keeps_every_row(tmp_path, monkeypatch, kind, rows):
    monkeypatch.setattr(statistical, "_CHUNK_CELLS", 20)
    frame = pd.DataFrame({"n": np.arange(rows, dtype=float), "s": [f"r{row}" for row in range(rows)]})
    (tmp_path / "upload").write_bytes(WRITERS[kind](frame))
    read_table(tmp_path / "upload", tmp_path / "out", Job("upload", ReadOptions(), ReadLimits(), tmp_path))
    assert pa.ipc.open_file((tmp_path / "out").read_bytes()).read_all().to_pydict() == frame.to_dict("list")


def test_an_old_stata_file_takes_an_encoding(read):
    content = stata(pd.DataFrame({"city": ["Москва".encode("cp1251").decode("latin-1")]}), version=114)
    assert read(content, encoding="cp1251").values == {"city": ["Москва"]}


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_may_hold_utf8_or_western_text(read, version):
    def saved(encoding, *towns):
        as_bytes = [town.encode(encoding).decode("latin-1") for town in towns]
        return read(
            stata(pd.DataFrame({"town": as_bytes}), version=version, variable_labels={"town": as_bytes[0]})
        )

    stored = saved("utf-8", "Köln", "Łódź", "東京")
    assert (stored.values["town"], stored.columns["town"].label) == (["Köln", "Łódź", "東京"], "Köln")
    assert saved("cp1252", "café", "Malmö").values["town"] == ["café", "Malmö"]
    assert "set the option encoding" in saved("cp1251", "Москва").notes


def test_a_portable_file(read, refusal, tmp_path):
    frame = pd.DataFrame({"X": [1.5, None], "S": ["a", "b"], "D": [date(2024, 1, 31), None]})
    pyreadstat.write_por(frame, tmp_path / "a", column_labels=["pay", None, None])
    stored = read(tmp_path / "a")
    assert stored.values == {"X": [1.5, None], "S": ["a", "b"], "D": [date(2024, 1, 31), None]}
    assert (stored.result.format, stored.columns["X"].label) == ("por", "pay")
    assert refusal((tmp_path / "a").read_bytes().rstrip(b"Z\r\n")[:-4]).startswith("damaged_file")


def test_long_and_short_texts_of_stata_13_in_utf8(read):
    buffer = io.BytesIO()
    frame = pd.DataFrame({"wide": ["東京"], "town": ["Köln".encode().decode("latin-1")]})
    frame.to_stata(buffer, version=117, write_index=False, convert_strl=["wide"])
    assert read(buffer.getvalue()).values == {"wide": ["東京"], "town": ["Köln"]}
