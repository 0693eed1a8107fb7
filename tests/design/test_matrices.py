"""Design matrices against formulaic's and patsy's own."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import pyarrow.parquet as pq
import pytest

from sketchvault.design.resolve import resolve
from tests.design.tables import dense, survey, view_of

DATA = survey()
VIEW = view_of(DATA)
FRAME = pd.DataFrame(DATA).astype({"g": object, "h": object})

RIGHT_SIDES = [
    "1",
    "x",
    "x + z - 1",
    "-1 + x",
    "0 + x + 1",
    "x:z + v",
    "x*z*v",
    "x*z - x",
    "(x + z + v)**2",
    "(x + z + v + w)**3 - x:z",
    "(x + z):(v + w)",
    "g",
    "0 + g",
    "0 + g + h",
    "C(k) + C(j)",
    "C(b) + x",
    "g*h",
    "g:h",
    "0 + g:h",
    "h + g:h",
    "g + g:h",
    "g/x",
    "(g + h)/x",
    "g:x",
    "x + x:g",
    "x:z:g + g",
    "g*h*C(k)",
    "g:h:C(k)",
    "g:h + h:C(k)",
    "x:g:h + x + C(k):x",
    "g:h:C(k):C(b) + g:C(b)",
    "log(x) + sqrt(x):g + abs(z) + log1p(w)",
    "I(x * z + 1) + I(x / w - v)",
]


def model_matrix(design):
    positions = [design.columns.index(name) for name in design.model.exogenous]
    return dense(design.source)[:, positions]


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_names_and_values_are_formulaics(right):
    design = resolve(VIEW, formula=f"y ~ {right}")
    functions = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
    expected = formulaic.model_matrix(right, FRAME, context=functions)
    assert list(design.model.exogenous) == list(expected.columns)
    np.testing.assert_allclose(model_matrix(design), expected.to_numpy(float), rtol=1e-14)
    assert design.columns[:2] == ("Intercept", "y")
    assert design.columns[1:] == tuple(name for names in design.terms.values() for name in names)


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_span_is_patsys_with_no_redundant_column(right):
    ours = model_matrix(resolve(VIEW, formula=f"y ~ {right}"))
    functions = patsy.EvalEnvironment([{"log": np.log, "sqrt": np.sqrt, "log1p": np.log1p}])
    theirs = np.asarray(patsy.dmatrix(right, FRAME, eval_env=functions))
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.hstack([ours, theirs])) == np.linalg.matrix_rank(ours) == ours.shape[1]


def test_base_chooses_the_reference_level():
    design = resolve(VIEW, formula="y ~ C(g, base='south') * C(j, base=-5.0)")
    expected = formulaic.model_matrix("C(g, contr.treatment('south')) * C(j)", FRAME)
    assert design.terms["C(g, base='south')"] == ("C(g, base='south')[T.north]", "C(g, base='south')[T.west]")
    np.testing.assert_array_equal(model_matrix(design), expected)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ g + w + [x ~ z + v]",
        "y ~ g + w | x ~ z + v",
        "y ~ [x ~ z + v] + g + w",
        "y~1+g+[x~z+v]+w",
        "y ~ g + w + [x ~ 1 + w + z + g + v]",
    ],
)
def test_every_spelling_of_iv_gives_the_same_roles(formula):
    model = resolve(VIEW, formula=formula).model
    assert model.exogenous == ("Intercept", "g[T.south]", "g[T.west]", "w")
    assert (model.outcome, model.endogenous, model.instruments) == ("y", ("x",), ("z", "v"))


def test_no_intercept_holds_in_both_stages():
    design = resolve(VIEW, formula="y ~ 0 + [x ~ h]")
    assert design.columns == ("Intercept", "y", "x", "h[f]", "h[m]")
    assert design.model.exogenous == ()


def test_any_range_of_rows_can_be_read_from_a_pickled_source():
    source = resolve(VIEW, formula="y ~ g*log(x) + C(j)", where="z > 0", weights="w").source
    np.testing.assert_array_equal(dense(pickle.loads(pickle.dumps(source)), 123, 301), dense(source)[123:301])


def test_bare_floats_reach_their_runs_uncopied_and_unmasked():
    block = next(resolve(VIEW, formula="y ~ x").source.blocks(0, 400))
    assert block.scale is None
    assert np.shares_memory(block.runs[2].values, VIEW.table.data["x"].to_numpy())


def test_a_long_program_is_run_on_shorter_blocks():
    x = np.arange(40_000.0)
    source = resolve(view_of({"x": x}, batch_rows=65_536), columns=[f"I(x + {i})" for i in range(70)]).source
    assert max(block.rows for block in source.blocks(0, 40_000)) < 40_000
    np.testing.assert_array_equal(dense(source)[:, -1], x + 69)


def test_angrist_krueger_2sls_has_40_instruments_and_the_known_estimate(shared_data):
    table = pq.read_table(shared_data / "ak1970.parquet")
    view = view_of(
        {name: table[name].to_numpy().astype(float) for name in table.column_names}, {}, batch_rows=65_536
    )
    design = resolve(view, formula="lwage ~ C(yob) + [educ ~ C(qob):C(yob)]")
    model = design.model
    assert (len(design.columns), len(model.exogenous + model.instruments)) == (42, 40)
    assert design.terms["C(yob)"][0] == "C(yob)[T.1921]"
    matrix = dense(design.source)
    gram = pd.DataFrame(matrix.T @ matrix, design.columns, design.columns)
    x, z = [*model.endogenous, *model.exogenous], [*model.exogenous, *model.instruments]
    first_stage = np.linalg.solve(gram.loc[z, z], gram.loc[z, x]).T
    estimate = np.linalg.solve(first_stage @ gram.loc[z, x].values, first_stage @ gram.loc[z, "lwage"].values)
    assert estimate[0] == pytest.approx(0.0768556773, abs=1e-8)
