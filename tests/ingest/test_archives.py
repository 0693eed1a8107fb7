import gzip
import io
import tarfile

import pandas as pd
import pytest

from sketchvault.ingest.options import ReadLimits
from tests.ingest.writers import WRITERS, tarred, zipped

YEARS = {"data/2020.csv": "y,zip\n3.5,0870\n", "data/2019.csv": "zip,y\n1234,1\n5678,2\n"}
STACKED = {"zip": ["1234", "5678", "0870"], "y": [1, 2, 3.5], "file": ["2019.csv", "2019.csv", "2020.csv"]}
NOTES = {
    "README": "The survey, in two files.\nAsk us.\n",
    "codebook.csv": "name,meaning\ny,pay\n",
    "report.pdf": "%PDF-1.4",
    "how it was made.txt": "We asked people, and they told us.\n",
}


@pytest.fixture(params=["zip", "tar", "tar.gz", "folder"])
def pack(request, tmp_path_factory):
    def folder(members):
        top = tmp_path_factory.mktemp("folder")
        for name, content in members.items():
            (top / name).parent.mkdir(exist_ok=True)
            (top / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return top

    packers = {"zip": zipped, "tar": tarred, "tar.gz": lambda members: gzip.compress(tarred(members))}
    return packers.get(request.param, folder)


def test_like_files_are_stacked_and_typed_together(read, pack):
    stored = read(pack(YEARS | NOTES))
    assert stored.values == STACKED
    assert all(repr(name) in stored.notes for name in NOTES)


def test_one_table_is_found_among_its_notes(read, pack):
    assert read(pack({"pay.txt": "a\tb\n1\t2\n", **NOTES})).values == {"a": [1], "b": [2]}


def test_unlike_files_are_refused_until_one_is_chosen(read, refusal, pack):
    content = pack(YEARS | {"data/2021.csv": "zip,pay\n1,2\n"})
    assert (
        "'data/2021.csv' does not have the columns of 'data/2019.csv': it lacks 'y' and adds 'pay'"
        in refusal(content)
    )
    assert read(content, member="2021.csv").values == {"zip": [1], "pay": [2]}
    assert read(content, member="20?[09].csv").values == STACKED
    assert refusal(content, member="2022.csv").startswith("bad_option")


def test_faults_name_their_file(refusal):
    assert "'ask' on line 3 of 'b.csv'" in refusal(
        zipped({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n1,2\n3,ask\n"})
    )
    assert "In 'b.csv': Line 3" in refusal(zipped({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n1,2\n3,4,5\n6,7\n"}))
    assert "'Total' on line 3 of 'a.csv'" in refusal(
        zipped({"a.csv": "x,y\np,2\nTotal,2\n", "b.csv": "x,y\nq,2\n"})
    )
    assert refusal(zipped({"a.csv": "x,y\n1,2\n", "b.csv": ""})).startswith("empty_file: 'b.csv'")


def test_a_like_table_is_kept_whatever_its_name_and_packing(read):
    stored = read(zipped({"a.csv.gz": gzip.compress(b"file,y\np,1\n"), "notes_b.csv": "file,y\nq,2\n"}))
    assert stored.values == {"file": ["p", "q"], "y": [1, 2], "source_file": ["a.csv.gz", "notes_b.csv"]}


@pytest.mark.parametrize("kind", ["parquet", "dta 118", "xlsx"])
def test_other_formats_are_stacked(read, kind):
    files = {"a": {"x": [1], "s": ["p"]}, "b": {"s": ["q"], "x": [2.5]}}
    stored = read(zipped({name: WRITERS[kind](pd.DataFrame(cells)) for name, cells in files.items()}))
    assert stored.values == {"x": [1, 2.5], "s": ["p", "q"], "file": ["a", "b"]}


def test_types_formats_and_copies_that_disagree(read, refusal):
    number, text = pd.DataFrame({"x": [1], "y": 1}), pd.DataFrame({"x": ["01"], "y": 1})
    content = zipped({"a": number.to_parquet(), "b": text.to_parquet()})
    assert "'x' is integer in 'a' and text in 'b'" in refusal(content)
    assert read(content, types={"x": "text"}).values["x"] == ["1", "01"]
    assert "one table twice" in refusal(
        zipped({"a.csv": WRITERS["csv"](number), "a.dta": WRITERS["dta 118"](number)})
    )
    assert "there twice" in read(zipped({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n1,2\n"})).notes
    assert refusal(zipped({"a.csv": "x,y\n1.234,2\n", "b.csv": "x;y\n1,5;2\n"})).startswith(
        "ambiguous_number"
    )


def test_packed_partitions_read_as_their_folder_does(read):
    parts = {f"t/year={year}/0.parquet": pd.DataFrame({"x": [1]}).to_parquet() for year in (2020, 2021)}
    assert read(tarred(parts | {"t/_SUCCESS": ""})).values == {"x": [1, 1], "year": [2020, 2021]}


@pytest.mark.parametrize("archive", [zipped, tarred])
def test_a_members_name_is_never_a_path(read, archive, tmp_path):
    names = ["../../up.csv", f"{tmp_path}/absolute.csv", "line\nbreak\x1b.csv"]
    stored = read(archive({name: f"x,y\n{n},2\n" for n, name in enumerate(names)}))
    assert sorted(stored.values["x"]) == [0, 1, 2]
    assert "line break .csv" in stored.values["file"]
    assert not [*tmp_path.iterdir(), *stored.path.parent.parent.rglob("up.csv")]


def test_links_and_cut_tars_are_refused(refusal, tmp_path):
    (tmp_path / "other.csv").write_text("x,y\n1,2\n")
    buffer, link = io.BytesIO(), tarfile.TarInfo("a.csv")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "other.csv")
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(link)
    assert "is a link" in refusal(buffer.getvalue())
    assert refusal(tarred(YEARS)[:1024]).startswith("damaged_file")


def test_members_share_one_limit(refusal):
    limits, rows = ReadLimits(max_unpacked_bytes=2**20), b"x,y\n" + b"1,2\n" * 2**16
    assert refusal(zipped({f"{n}.gz": gzip.compress(rows) for n in range(5)}), limits).startswith(
        "unpacked_limit"
    )
    assert "over 10,000 members" in refusal(zipped({f"{n}/": "" for n in range(10_001)}))


@pytest.mark.parametrize(
    ("name", "notes"),
    [
        ("vars.csv", "name,label\nage,in years\npay,per hour\n"),
        ("info.txt", "Survey 2020, wave 1\nCollected from 2020-01-01 to 2020-12-31\n"),
    ],
)
def test_notes_are_told_by_their_content(read, name, notes):
    stored = read(zipped({"t.csv": "age,pay\n30,2\n40,5\n", name: notes}))
    assert stored.values == {"age": [30, 40], "pay": [2, 5]}
    assert f"Left out {name!r}" in stored.notes
