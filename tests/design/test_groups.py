import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest

from sketchvault.design.clusters import clusters_of
from sketchvault.design.resolve import resolve
from sketchvault.errors import Conflict, InvalidInput
from tests.design.tables import dense, view_of

ROWS = 12_000
DRAWS = np.random.default_rng(0).integers(0, 9_000, ROWS).tolist()
KINDS = {
    "long integers": lambda k: 2**60 + k,
    "floats": lambda k: k / 7 if k % 2 else -0.0 if k % 4 else 0.0,
    "text": lambda k: f"p{k}",
    "few texts": lambda k: f"p{k % 30}",
    "dates": lambda k: dt.date(2000, 1, 1) + dt.timedelta(k),
    "booleans": lambda k: k % 2 == 0,
}


def table(kind="text"):
    people = [None if row % 50 == 0 else KINDS[kind](k) for row, k in enumerate(DRAWS)]
    return {"x": np.arange(ROWS) / 2, "person": people, "state": [k % 7 for k in DRAWS]}


def read(source, member):
    return np.concatenate([getattr(block, member) for block in source.blocks(0, source.rows)])


@pytest.mark.parametrize("kind", KINDS)
def test_units_number_the_values_and_a_missing_one_masks_its_row(kind):
    columns = table(kind)
    source = resolve(view_of(columns, {"unit": "person"}, batch_rows=997), columns=["x"]).source
    expected, _ = pd.factorize(pd.Series(columns["person"], dtype=object), sort=True)
    for each in (source, pickle.loads(pickle.dumps(source))):
        assert np.array_equal(read(each, "units"), expected)
        assert np.array_equal(dense(each)[:, 0] > 0, expected >= 0)


def test_clusters_mask_no_row_and_planning_reads_none():
    view = view_of(table(), {})
    source, hidden, published = (
        resolve(view, columns=["x"]).source,
        *(clusters_of(view, name) for name in ("person", "state")),
    )
    assert (view.table.reads, hidden.levels, published.levels) == (0, None, 7)
    codes = read(hidden.on(source), "clusters")
    assert set(codes[::50]) == {codes.max()}
    assert all(block.scale is None for block in hidden.on(source).blocks(0, ROWS))
    assert np.array_equal(read(published.on(source), "clusters"), table()["state"])


def test_a_hidden_column_is_never_suggested_and_can_be_withdrawn():
    def refusal(name, rules):
        with pytest.raises(InvalidInput) as caught:
            clusters_of(view_of(table(), {"columns": {"state": rules}}), name)
        return caught.value.code, caught.value.message.replace(repr(name), "it")

    assert refusal("stata", {"hidden": True}) == refusal("qqq", {"hidden": True})
    assert refusal("state", {"hidden": True, "grouping": False}) == refusal("qqq", {"hidden": True})


def test_the_unit_is_hidden_from_formulas_and_a_version_without_it_is_not_served():
    with pytest.raises(InvalidInput, match="not a column"):
        resolve(view_of(table(), {"unit": "state"}), formula="x ~ state")
    with pytest.raises(Conflict, match="no such column"):
        resolve(view_of(table(), {"unit": "firm"}), columns=["x"])
