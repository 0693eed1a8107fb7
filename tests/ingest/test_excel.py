from datetime import date, datetime, time

from tests.ingest.writers import workbook

ROWS = [["a", "b"], [1, 2]]


def test_cells_keep_their_values(read):
    moment = datetime.combine(date(2024, 1, 31), time(8, 30))
    header = ["x", "zip", "day", "moment", "clock", "ok", "id"]
    rows = [
        ["Survey of 2024"],
        [],
        header,
        [1 / 3, "0870", moment.date(), moment, moment.time(), True, 123456789012345],
        [],
        [1e-12, 1234, "NA", moment.date(), None, False, "7"],
    ]
    stored = read(workbook({"data": [[None, *row] for row in rows]}))
    assert stored.values == {
        "x": [1 / 3, 1e-12],
        "zip": ["0870", "1234"],
        "day": [moment.date(), None],
        "moment": [moment, moment.replace(hour=0, minute=0)],
        "clock": [moment.time(), None],
        "ok": [True, False],
        "id": [123456789012345, 7],
    }
    assert "Took row 3 as the header" in stored.notes


def test_a_stray_word_is_reported_with_its_row(refusal):
    assert "'ask' on row 5" in refusal(workbook({"data": [[], *ROWS, [3, 4], [5, "ask"]]}))


def test_numbers_typed_as_text_beside_real_ones(read, refusal):
    content = workbook({"data": [["x", "n"], [1.234, 1], ["2.345", 1], ["1,5", 1]]})
    assert refusal(content).startswith("ambiguous_number")
    assert read(content, decimal=",").values["x"] == [1.234, 2345, 1.5]


def test_choice_of_sheet(read, refusal):
    content = workbook({"notes": [["a", "age in years"]], "data": ROWS})
    assert refusal(content).startswith("ambiguous_sheet: The workbook has several sheets: 'notes', 'data'")
    assert read(content, sheet="data").values == read(content, sheet="2").values == {"a": [1], "b": [2]}
    assert refusal(content, sheet="dat").startswith("unknown_sheet")


def test_empty_hidden_and_read_me_sheets_are_passed_over(read, refusal):
    content = workbook(
        {"empty": [], "about": [["Read me"]], "lookup": ROWS[::-1], "data": ROWS}, hidden=["lookup"]
    )
    assert read(content).values == {"a": [1], "b": [2]}
    assert refusal(content, sheet="empty").startswith("empty_file")
