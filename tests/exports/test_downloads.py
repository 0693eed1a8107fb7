import base64
import csv
import hashlib
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import sketchvault
from tests.harness import ok, problem, survey

ODD_NAMES = [
    "=1+1",
    "@cmd",
    "pay, in €",
    'say "hi"',
    "in",
    "2nd",
    "收入",
    "возраст",
    "µg/m³",
    "lön",
    "a b",
    "a-b",
    "x" * 40 + "1",
    "x" * 40 + "2",
]


def from_csv(content):
    header, *rows = csv.reader(io.StringIO(content.decode()))
    return header, np.array(rows, dtype=float), None


def from_json(content):
    document = json.loads(content)
    return document["columns"], np.array(document.pop("data")), document


def from_npz(content):
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return list(arrays["columns"]), arrays["data"], json.loads(arrays["metadata"].item())


def from_table(table):
    return table.column_names, table.to_pandas().to_numpy(), json.loads(table.schema.metadata[b"sketchvault"])


def from_dta(content):
    frame, meta = pyreadstat.read_dta(io.BytesIO(content))
    note = frame.pop("sketch_metadata")[0] if "sketch_metadata" in frame else None
    return meta.column_labels[: frame.shape[1]], frame.to_numpy(), note and json.loads(note)


READERS = {
    "csv": from_csv,
    "json": from_json,
    "npz": from_npz,
    "parquet": lambda content: from_table(parquet.read_table(io.BytesIO(content))),
    "arrow": lambda content: from_table(pa.ipc.open_file(content).read_all()),
    "dta": from_dta,
}


def download(service, sketch, format=None, **options):
    response = service.analyst.get(
        f"/v1/sketches/{sketch['id']}/data", params={"format": format} if format else {}, **options
    )
    assert response.status_code == 200, response.text
    return response


@pytest.fixture(scope="module")
def sketch(loaded):
    return ok(loaded.analyst.sketch(formula="lwage ~ educ + region", size=2_100))


@pytest.fixture(scope="module")
def private_sketch(loaded):
    bounds = {"lwage": {"bounds": [0, 4]}, "educ": {"bounds": [0, 20]}}
    loaded.load(name="dp", mode="private", columns=bounds, dp={"epsilon": 1, "delta": 1e-6})
    return ok(loaded.analyst.sketch("dp", "lwage ~ educ", size=100, epsilon=1))


@pytest.fixture(scope="module")
def odd_sketch(loaded):
    values = np.random.default_rng(0).normal(size=(50, len(ODD_NAMES)))
    loaded.load(pl.DataFrame(values, schema=ODD_NAMES), "odd", mode="open")
    return ok(loaded.analyst.sketch("odd", columns=[f"`{name}`" for name in ODD_NAMES], size=20))


@pytest.mark.parametrize("format", READERS)
def test_every_format_holds_the_very_numbers_that_the_digest_covers(loaded, sketch, format):
    response = download(loaded, sketch, format)
    columns, matrix, metadata = READERS[format](response.content)
    assert (columns, matrix.shape) == (sketch["columns"], (2_100, 6))
    assert hashlib.sha256(matrix.astype("<f8").tobytes()).hexdigest() == sketch["sha256"]
    assert metadata == (None if format in ("csv", "dta") else sketch)
    digest = base64.b64encode(hashlib.sha256(response.content).digest()).decode()
    assert response.headers["content-digest"] == f"sha-256=:{digest}:"
    assert download(loaded, sketch, format).content == response.content


@pytest.mark.parametrize("format", READERS)
def test_a_private_download_carries_its_noise_and_a_warning(loaded, private_sketch, format):
    response = download(loaded, private_sketch, format)
    assert json.loads(response.headers["sketchvault-noise"]) == private_sketch["privacy"]["noise"]
    assert "biased" in response.headers["sketchvault-warning"]
    assert "dp-needs-correction" in response.headers["content-disposition"]
    assert READERS[format](response.content)[2] == (None if format == "csv" else private_sketch)


@pytest.mark.parametrize(
    ("format", "accept", "media_type"),
    [
        (None, "*/*", "text/csv"),
        (None, "application/json", "application/json"),
        (None, "text/csv;q=0.2, application/vnd.apache.parquet; q=0.9", "application/vnd.apache.parquet"),
        ("npz", "application/json", "application/x-npz"),
    ],
)
def test_format_beats_accept_and_accept_beats_the_default(loaded, sketch, format, accept, media_type):
    response = download(loaded, sketch, format, headers={"Accept": accept})
    assert response.headers["content-type"].split(";")[0] == media_type


def test_a_csv_header_holds_no_spreadsheet_formula(loaded, odd_sketch):
    header = from_csv(download(loaded, odd_sketch, "csv").content)[0]
    assert not any(name[0] in "=+-@" for name in header)
    assert [name.removeprefix("'") for name in header] == odd_sketch["columns"]


def test_a_csv_writes_whole_numbers_as_floats(loaded):
    loaded.load(name="sampled", mode="open")
    sketch = ok(loaded.analyst.sketch("sampled", "lwage ~ educ + region", method="uniform", size=200))
    content = download(loaded, sketch, "csv").content
    assert (from_csv(content)[1] == 0).any()
    assert set(pl.read_csv(content).dtypes) == {pl.Float64}


def test_the_server_never_loads_polars():
    """Polars dies of an illegal instruction on a processor without AVX2."""
    package = Path(sketchvault.__file__).parent
    users = [
        file.relative_to(package).parts[0]
        for file in package.rglob("*.py")
        if re.search(r"^\s*(import|from) polars", file.read_text(), re.MULTILINE)
    ]
    assert set(users) == {"client"}


def test_stata_names_are_valid_and_distinct_with_the_originals_as_labels(loaded, odd_sketch):
    content = download(loaded, odd_sketch, "dta").content
    names = list(pd.read_stata(io.BytesIO(content)))
    assert len(set(names)) == len(ODD_NAMES) + 1
    assert all(name.isidentifier() and len(name) <= 32 for name in names)
    assert "in" not in names
    assert {"收入", "возраст", "\u03bcg_m3", "lön"} <= set(names)
    assert from_dta(content)[0] == odd_sketch["columns"]


@pytest.mark.parametrize("name", ['a"; x="b', "a%0D%0ASet-Cookie:x", "a%0A", "%3Dcmd", "..%5Cup"])
def test_a_dataset_name_that_would_spoil_a_file_name_is_refused(loaded, name):
    assert "name" in problem(loaded.upload(survey(10), name), 422)["detail"]


def test_a_damaged_sketch_is_not_served(service):
    service.load(mode="open")
    sketch = ok(service.analyst.sketch(formula="lwage ~ educ", size=100))
    (file,) = service.data_dir.glob("sketches/*.npy")
    file.write_bytes(file.read_bytes()[:-8] + bytes(8))
    problem(service.analyst.get(f"/v1/sketches/{sketch['id']}/data"), 500, "corrupt")
