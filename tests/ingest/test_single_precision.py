import numpy as np
import pandas as pd
import pytest

from sketchvault.ingest.decimals import untruncated
from tests.ingest.writers import WRITERS

TYPED = [0.1, 0.2, 0.7, -12.35, 98765.43, 123456.78, 1e-7, 123456792.0]


@pytest.mark.parametrize("kind", ["parquet", "arrow", "dta 114", "dta 118"])
def test_typed_decimals_come_back(read, kind):
    stored = read(WRITERS[kind](pd.DataFrame({"x": np.array([*TYPED, np.nan], np.float32)})))
    assert stored.values["x"] == [*TYPED, None]
    assert stored.columns["x"].levels == tuple(sorted(TYPED))
    assert stored.columns["x"].minimum == -12.35
    assert "Single-precision" in stored.notes


@pytest.mark.parametrize("kind", ["parquet", "sav", "xpt"])
def test_they_come_back_from_a_file_that_was_converted_to_doubles(read, kind):
    widened = np.array(TYPED[:4], np.float32).astype(float)
    assert read(WRITERS[kind](pd.DataFrame({"x": widened}))).values["x"] == TYPED[:4]


def test_computed_values_stay_exact(read):
    single = np.random.default_rng(0).normal(size=300).astype(np.float32)
    frame = pd.DataFrame({"single": single, "widened": single.astype(float), "halves": np.arange(300) / 1024})
    assert read(frame.to_parquet()).values == frame.to_dict("list")
    capped = read(pd.DataFrame({"x": np.minimum(single, np.float32(0.2))}).to_parquet()).values["x"]
    assert capped == [min(value, 0.2) for value in single.tolist()]


@pytest.mark.parametrize("length", [3, 4, 5, 6, 7])
def test_a_number_that_sas_cut_short_comes_back(length):
    typed = np.array([0.2, -0.7, 12.3, 8000.0, np.nan])
    cut = (typed.view(np.uint64) >> np.uint64(64 - 8 * length) << np.uint64(64 - 8 * length)).view(float)
    np.testing.assert_array_equal(untruncated(cut, length), typed)


def test_typed_values_come_back_from_among_imputed_ones(read):
    values = np.r_[np.random.default_rng(0).uniform(size=300), [0.1234] * 20].astype(np.float32)
    assert read(pd.DataFrame({"x": values}).to_parquet()).values["x"][-1] == 0.1234
