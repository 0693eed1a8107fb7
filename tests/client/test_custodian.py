"""What the custodian's calls add to the routes. The command line's tests cover the rest."""

import pandas as pd
import pytest

from sketchvault import errors
from sketchvault.client import _custodian


def test_a_pandas_frame_uploads_with_its_named_index_only(custodian):
    frame = pd.DataFrame({"year": [2001, 2002, 2003], "x": [1.0, 2.0, None]})
    for each, expected in [(frame.iloc[[2, 0, 1]], ["year", "x"]), (frame.set_index("year"), ["x", "year"])]:
        assert [column.name for column in custodian.upload("frame", each).columns] == expected


def test_reading_options_reach_the_server(custodian, tmp_path):
    (file := tmp_path / "løn & tid.csv").write_text("zip;income\n1000;1,5\n2000;999\n")
    version = custodian.upload("options", file, decimal=",", missing={"income": [999]}, types={"zip": "text"})
    assert version.filename == file.name
    assert [(each.type, each.missing) for each in version.columns] == [("text", 0), ("float", 1)]


def test_a_missing_file_is_not_sent(custodian, tmp_path):
    with pytest.raises(errors.InvalidInput, match="no file"):
        custodian.upload("nothing", tmp_path / "absent.csv")


def test_a_folder_is_sent_without_its_hidden_files(custodian, tmp_path):
    for name in ("2019.dat", "2020.dat", ".2021.dat"):
        (tmp_path / name).write_text("1234567\n7654321\n")
    found = custodian.preview(tmp_path, widths=[3, 4])
    assert found.head[::2] == [["123", "4567", "2019.dat"], ["123", "4567", "2020.dat"]]
    assert found.rows == 4


def test_granting_and_withdrawing_keep_the_rest_of_the_policy(custodian):
    before = custodian.policy("survey")
    assert custodian.grant("survey", "cy", "ana").analysts == ("ana", "cy")
    with pytest.raises(errors.NotFound, match="unchanged"):
        custodian.withdraw("survey", "cy", "typo")
    assert custodian.withdraw("survey", "cy") == before


def test_the_ledger_is_read_through_all_its_pages(served, custodian, monkeypatch):
    monkeypatch.setattr(_custodian, "_LARGEST_PAGE", 2)
    for name in "abc":
        custodian.create_key(name, "analyst")
    expected = [entry["seq"] for entry in served.ledger(event="key_created")]
    assert [entry.seq for entry in custodian.ledger(event="key_created")] == expected
    assert [entry.seq for entry in custodian.ledger(event="key_created", last=3)] == expected[-3:]
