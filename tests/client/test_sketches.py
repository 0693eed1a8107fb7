"""A sketch in the analyst's hands: offline fits, conversions and files."""

import io
import subprocess
import sys

import numpy as np
import pytest

from sketchvault import Sketch, errors, pool
from tests.client.support import IV, OLS


def assert_equal_records(ours, theirs):
    """Every number to 1e-10, and everything else exactly."""
    if isinstance(ours, dict):
        for name, value in ours.items():
            assert_equal_records(value, theirs[name])
    elif isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_equal_records(*pair)
    else:
        assert ours == (pytest.approx(theirs, rel=1e-10, abs=0) if isinstance(ours, float) else theirs)


@pytest.mark.parametrize(
    ("made", "formula", "options"),
    [
        ({}, None, {}),
        ({}, OLS, {"cov": "hc3", "level": 0.9, "tests": "educ = 0.08", "predict": [{"educ": 12}]}),
        ({"method": "countsketch"}, None, {"estimator": "liml", "target": "population"}),
        ({"method": "uniform"}, None, {}),
        ({"epsilon": 2}, None, {}),
        ({"epsilon": 2}, OLS, {"target": "population"}),
    ],
)
def test_the_offline_fit_equals_the_servers(client, tmp_path, made, formula, options):
    client.sketch("survey", IV, size=800, **made).save(tmp_path / "saved.npz")
    sketch = Sketch.load(tmp_path / "saved.npz")
    ours, theirs = sketch.fit(formula, **options), client.refit(sketch, formula, **options)
    assert ours.result.noise_corrected == ("epsilon" in made)
    assert_equal_records(ours.result.model_dump(), theirs.result.model_dump())


@pytest.mark.parametrize("made", [{"method": "gaussian"}, {"method": "uniform"}, {"epsilon": 1}])
def test_the_offline_pool_equals_the_servers(client, made):
    options = {"null": {"educ": 0.1}, "target": "population"}
    theirs = client.pool("survey", OLS, count=3, size=300, **made, **options)
    ours = pool([client.fetch(id) for id in theirs.sketches], **options)
    assert_equal_records(ours.result.model_dump(), theirs.result.model_dump())
    assert client.repool(theirs.sketches, **options).params.equals(theirs.params)
    assert np.allclose(ours.conf_int(0.05), ours.conf_int(), rtol=1e-12)
    assert "pooled over 3 sketches" in ours.summary()


@pytest.mark.parametrize("other", [{}, {"seed": 1, "where": "age > 40"}])
def test_only_distinct_sketches_of_one_design_pool(client, other):
    sketches = [client.sketch("survey", OLS, size=300, **each) for each in ({}, other)]
    with pytest.raises(errors.InvalidInput, match="differ only in their seed"):
        pool(sketches)


@pytest.fixture(scope="module")
def sketch(client):
    return client.sketch("survey", OLS, size=np.int64(200), seed=1, epsilon=1)


def test_conversions_hold_the_servers_numbers_and_are_copies(served, sketch):
    matrix = served.analyst.matrix({"id": sketch.id})
    frame = sketch.to_pandas()
    assert list(frame.columns) == sketch.to_polars().columns == sketch.columns
    assert np.array_equal(frame, matrix)
    frame.iloc[:, :] = sketch.to_numpy()[:] = 0
    assert np.array_equal(sketch.to_polars().to_numpy(), matrix)
    assert sketch.noise.shape == (6, 6)
    assert "biased" in repr(sketch)


@pytest.mark.parametrize("name", ["a.npz", "a.parquet", "a.arrow", "a.json", "a.sketch"])
def test_a_saved_sketch_loads_whole_from_its_one_file(sketch, tmp_path, name):
    sketch.save(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    loaded = Sketch.load(tmp_path / name)
    assert loaded.info == sketch.info
    assert np.array_equal(loaded.to_numpy(), sketch.to_numpy())


def test_a_format_that_would_lose_the_metadata_is_refused_both_ways(client, sketch, tmp_path):
    with pytest.raises(errors.InvalidInput, match=r"client\.download"):
        sketch.save(tmp_path / "a.csv")
    written = client.download(sketch, tmp_path)
    assert written.name in sketch.code.r
    with pytest.raises(errors.InvalidInput, match="npz, parquet"):
        Sketch.load(written)


def test_a_changed_or_cut_file_does_not_load(sketch, tmp_path):
    sketch.save(path := tmp_path / "a.npz")
    content = path.read_bytes()
    with np.load(io.BytesIO(content)) as arrays:
        np.savez(path, data=arrays["data"] + 1e-9, metadata=arrays["metadata"])
    with pytest.raises(errors.Corrupt, match="digest"):
        Sketch.load(path)
    path.write_bytes(content[:-100])
    with pytest.raises(errors.Corrupt, match="damaged"):
        Sketch.load(path)


def test_a_log_of_a_sketch_is_refused(sketch):
    with pytest.raises(errors.InvalidInput, match="nothing non-linear"):
        sketch.fit("lwage ~ log(educ)")


def test_the_client_loads_no_server_code(sketch, tmp_path):
    sketch.save(tmp_path / "a.npz")
    program = """
import sys, sketchvault
assert not {"numpy", "httpx", "pydantic"} & set(sys.modules)
from sketchvault import Client, Sketch
Sketch.load("a.npz").fit("lwage ~ educ").summary()
print(*sys.modules)
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).split())
    ours = {f"sketchvault.{part}" for part in ("api", "releases", "storage", "ingest", "server", "console")}
    assert not loaded & (ours | {"fastapi", "sqlalchemy", "numba", "uvicorn"})
