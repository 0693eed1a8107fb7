"""Accuracy on NIST's certified regressions, against a Householder QR in LAPACK."""

import re

import numpy as np
import pytest
from scipy import linalg

from sketchvault.inference import Model, Sample, fit
from tests.inference.support import table

FILES = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius", *(f"Wampler{k}" for k in range(1, 6))]


def read(path):
    lines = path.read_text().splitlines()
    certified = [line.split() for line in lines[30:60] if re.match(r"\s*B\d+\s", line)]
    values = np.loadtxt(lines[60:])
    if values.shape[1] > 2:
        x = np.column_stack([np.ones(len(values)), values[:, 1:]])
    else:
        x = values[:, 1:] ** [int(row[0][1:]) for row in certified]
    return values[:, 0], x, *np.array([row[1:] for row in certified], dtype=float).T


def digits(found, certified):
    return -np.log10(max(np.abs(found / certified - 1).max(), 1e-15))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("outcome_first", [True, False])
@pytest.mark.parametrize("streamed", [True, False])
def test_at_most_one_digit_fewer_than_lapack(shared_data, name, outcome_first, streamed):
    y, x, estimates, errors = read(shared_data / "nist" / f"{name}.dat")
    q, r = linalg.qr(x, mode="economic")
    terms = tuple(f"b{k}" for k in range(x.shape[1]))
    data, columns = ((y, x), ("y", *terms)) if outcome_first else ((x, y), (*terms, "y"))
    data = np.column_stack(data)
    sample = Sample(data, columns, kind="full")
    if streamed:
        sample = Sample.streamed(
            np.linalg.qr(data, mode="r"), columns, rows=len(y), chunks=lambda: iter([data])
        )
    result = fit(sample, Model("y", terms))
    assert result.dropped == []
    ours = digits(table(result, "estimate"), estimates)
    lapack = digits(linalg.solve_triangular(r, q.T @ y), estimates)
    print(name, round(ours, 1), round(lapack, 1))
    assert ours >= lapack - 1
    if errors.all():
        assert digits(table(result, "std_error"), errors) > 6
    assert any("ill-conditioned" in warning for warning in result.warnings) == (name == "Filip")
