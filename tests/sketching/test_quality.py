import json

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import null_space

from sketchvault.errors import InvalidInput
from sketchvault.sketching.factor import factorize
from sketchvault.sketching.methods import METHODS, Operator
from sketchvault.sketching.operators import apply
from sketchvault.sketching.quality import Quality, quality, sketch_quality
from tests.sketching import oracles
from tests.sketching.designs import KEY, columns, scan, survey


def by_definition(p, design):
    """The last column is the outcome. Each efficiency is worked out from the sketch's hat matrix."""
    x, y = design[:, :-1], design[:, -1]
    n, k = x.shape
    hat = x @ np.linalg.pinv(p @ x) @ p
    values = np.linalg.svd(p @ np.linalg.qr(design)[0], compute_uv=False)
    return {
        "min_singular_value": values.min(),
        "max_singular_value": values.max(),
        "distortion": np.abs(values**2 - 1).max(),
        "residual_ratio": ((y - hat @ y) ** 2).sum() / np.linalg.lstsq(x, y)[1][0],
        "worst_case_efficiency": np.linalg.norm((np.eye(n) - hat) @ null_space(x.T), 2) ** 2,
        "prediction_efficiency": (hat**2).sum() / k,
        "residual_efficiency": ((np.eye(n) - hat) ** 2).sum() / (n - k),
    }


@pytest.mark.parametrize("method", [method for method in METHODS if method != "gaussian"])
def test_every_figure_equals_its_definition(method):
    source, operator = survey(210, block_rows=50), Operator(method, 70, KEY)
    p = oracles.matrix(operator, source.dense(), source.kept)
    report = sketch_quality(operator, scan(source, 2), apply(operator, scan(source)), 8, range(8))
    expected = by_definition(p[:, source.kept], source.dense()[source.kept])
    assert report.model_dump(include=set(expected)) == pytest.approx(expected, rel=1e-8)
    assert (report.efficiencies, report.rank, report.rank_loss) == ("exact", 9, 0)


def test_srht_efficiency_spans_transform_pieces():
    source, operator = survey(20_000, block_rows=7000), Operator("srht", 30, KEY)
    p, x = oracles.matrix(operator, source.dense(), source.kept), source.dense()[:, :2]
    expected = ((np.linalg.pinv(p @ np.linalg.qr(x)[0]) @ p) ** 2).sum() / 2
    report = sketch_quality(operator, scan(source, 2), apply(operator, scan(source)), None, [0, 1])
    assert report.prediction_efficiency == pytest.approx(expected)
    assert report.residual_ratio is None


def test_gaussian_efficiencies_are_the_means_of_those_of_dense_matrices():
    rng, repeats = np.random.default_rng(8), 150
    design = rng.normal(size=(60, 4))
    r, gaps = np.linalg.qr(design, mode="r"), []
    for _ in range(repeats):
        p = rng.normal(size=(25, 60)) / 5
        report, exact = quality(r, p @ design, outcome=3, rows=60), by_definition(p, design)
        names = ("prediction_efficiency", "residual_efficiency", "worst_case_efficiency")
        gaps.append([exact[name] - getattr(report, name) for name in names])
    z = np.mean(gaps, axis=0) / stats.sem(gaps, axis=0)
    assert np.abs(z[:2]).max() < stats.norm.isf(1e-6)
    assert z[2] > -stats.norm.isf(1e-6)
    assert report.efficiencies == "expected"
    assert "lower bound" in report.notes[0]


def test_rank_loss_is_counted_and_the_record_stays_json():
    x, y = np.random.default_rng(9).normal(size=(2, 5000))
    scanner, operator = scan(columns(x, 2 * x, np.eye(1, 5000)[0], y)), Operator("uniform", 20, KEY)
    report = sketch_quality(operator, scanner, apply(operator, scanner), 3)
    assert (report.rank, report.rank_loss, report.worst_case_efficiency) == (3, 1, None)
    assert report.distortion >= 1 - 1e-12
    assert "lost rank" in report.notes[0]
    assert Quality(**json.loads(json.dumps(report.model_dump(), allow_nan=False))) == report


def test_degenerate_cases_have_notes_in_place_of_figures():
    x = np.arange(1.0, 9)
    r = factorize(scan(columns(x, 3 * x))).r
    assert "exactly" in quality(r, r, outcome=1, rows=8).notes[0]
    assert quality(r, np.zeros((0, 2)), outcome=1, rows=8).rank_loss == 1
    assert quality(0 * r, 0 * r, outcome=1, rows=8).distortion is None
    with pytest.raises(InvalidInput, match="column indices"):
        quality(r, r, outcome=1, regressors=[1], rows=8)
