import pytest

from tests.ingest.writers import sheet_of

HEADER = ["region", "x", "y"]
BODY = [[f"r{n}", n + 1, 2.5 * n] for n in range(6)]
CLEAN = {name: [row[index] for row in BODY] for index, name in enumerate(HEADER)}


def as_csv(rows):
    cells = (
        [f'"{cell}"' if cell is not None else "" for cell in [*row, None, None, None][:3]] for row in rows
    )
    return "".join(",".join(row) + "\n" for row in cells)


both_forms = pytest.mark.parametrize("save", [as_csv, sheet_of])


@both_forms
@pytest.mark.parametrize(
    "word", ["Total", "TOTAL (all)", "Итого", "Total général", "All regions", "UK total"]
)
def test_a_total_is_refused_at_either_end(read, refusal, save, word):
    total = [word, 21, 37.5]
    assert refusal(save([HEADER, total, *BODY])).startswith("totals_row")
    assert refusal(save([HEADER, *BODY, total, [], ["Source: us"]])).startswith("totals_row")
    assert read(save([HEADER, total, *BODY]), types={"region": "text"}).result.table.rows == 7


def test_totals_that_may_be_records_are_pointed_out(read):
    assert "last row holds the sum" in read(as_csv([HEADER, *BODY, [None, 21, 37.5]])).notes
    assert "first row holds the sum" in read(as_csv([HEADER, ["Germany", 21, 37.5], *BODY])).notes
    parts = [HEADER, *BODY[:3], ["Subtotal", 6, 7.5], *BODY[3:]]
    assert "'Subtotal' on line 5 is kept as a record" in read(as_csv(parts)).notes
    assert read(as_csv([HEADER, *BODY, ["Total Foods Ltd", 2, 3]])).result.table.rows == 7


@both_forms
@pytest.mark.parametrize(
    "notes",
    [
        [[], ["Source: invented"], ["Provisional"]],
        [["Quelle: erfunden"]],
        [["* estimated"], ["** revised in 2020"]],
        [["Figures are rounded to the nearest half"]],
        [[], [None, "see the annex"]],
        [["Source:", "our own survey"]],
        [["Provisional figures"]],
        [["a Estimated."], ["b Revised."]],
        [["p = provisional"], [".. not available"]],
        [["https://example.org/data"]],
        [["Source: invented"], ["Published", "2024-01-02"], [2024]],
        [[], ["Source:", "our office", "labour survey"]],
        [[], ["Notes"], ["1", "Excludes the islands"]],
    ],
)
def test_footnotes_are_no_rows_whatever_the_first_column_holds(read, save, notes):
    stored = read(save([HEADER, *BODY, *notes]))
    assert stored.values == CLEAN
    assert "below the table" in stored.notes
    numeric = [[row[1], row[0], row[2]] for row in BODY]
    assert read(save([["x", "region", "y"], *numeric, *notes])).values == CLEAN


def test_a_footnote_may_hold_the_separator(read):
    assert read("a,b,c\n1,2,3\n4,5,6\nSource: census, 2020\n").values["a"] == [1, 4]


@both_forms
def test_a_last_record_with_only_a_name_is_kept(read, save):
    stored = read(save([HEADER, *BODY, ["New York"]]))
    assert stored.values["region"][-1] == "New York"
    assert "If they are footnotes" in stored.notes
    assert read(save([HEADER, *BODY, ["Note: see below"], *BODY])).result.table.rows == 13
    assert read(save([HEADER, *BODY, [None, 7]])).values["x"][-1] == 7
