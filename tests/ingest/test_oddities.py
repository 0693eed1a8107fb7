import io

import numpy as np
import pandas as pd
import pytest


def column(values, name="x"):
    return f"{name},k\n" + "".join(f"{value},a\n" for value in values)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*range(2000, 2100, 10), 99999], "[99999]"),
        ([*range(30, 42), -9], "[-9]"),
        ([1, 2, 3, 4, 5, 8, 9], "[8, 9]"),
        ([1, 2, 3, 97, 98, 99, -1, -2], "[-2, -1, 97, 98, 99]"),
        ([*range(18, 95), *[99] * 20], "[99]"),
        ([-3.5, 12.25, 30.5, -999], "[-999]"),
        ([1.5, 2.5, 7.25, 999.9, -99.99], "[-99.99, 999.9]"),
        ([1, 2, 7, 77, 88], "[77, 88]"),
        ([*np.linspace(0.5, 5e5, 6000), 9999998, 9999999, -8], "[-8, 9999998, 9999999]"),
        ([*range(50_000, 150_000, 13), *[99999] * 30], "[99999]"),
        ([*np.linspace(-20.05, 20.05, 90), *[-9] * 10], "[-9]"),
        ([20.5, 21.5, 19, -32768], "[-32768]"),
        ([*range(200)] * 9, None),
        (range(100), None),
        (range(10_000), None),
        ([-2, -1, 0, 1, 2], None),
        ([-1, 0, 1], None),
        (range(1, 10), None),
        ([-9, -3.5, 2, 8], None),
    ],
)
def test_likely_missing_codes_are_named_with_the_option(read, values, codes):
    notes = read(column(values)).notes
    assert f'option missing to {{"x": {codes}}}' in notes if codes else "missing" not in notes


def test_labels_tell_non_answers_from_answers(read):
    buffer = io.BytesIO()
    labels = {"q": {3: "Weiß nicht", 7: "Refused", 99: "99 or more", 1: "yes"}}
    pd.DataFrame({"q": [1, 2, 3, 99]}).to_stata(buffer, write_index=False, value_labels=labels)
    notes = read(buffer.getvalue()).notes
    assert "3 ('Weiß nicht') may mean missing" in notes
    assert '{"q": [3]}' in notes
    assert "may mean" not in read(buffer.getvalue(), missing={"q": [3]}).notes


@pytest.mark.parametrize("pair", [("10.1", "10.10"), ("1E2", "10E1"), ("47", "47.0"), ("+1", "1")])
def test_spellings_that_become_one_number_are_pointed_out(read, pair):
    assert f"{pair[0]!r} and {pair[1]!r} are merged" in read(column([*pair, "3"])).notes
    assert read(column(pair), types={"x": "text"}).values["x"] == list(pair)


def test_identifiers_that_excel_shortened_are_pointed_out(read):
    assert "last digits are lost" in read(column(["1.23457E+15", "1.23458E+15"])).notes


@pytest.mark.parametrize(
    ("name", "values", "noted"),
    [
        ("person_id", [*range(200), *[7] * 30], True),
        ("hhid", [f"H{n // 2}" for n in range(12)], True),
        ("v1", np.tile(np.arange(1000, 7000), 2), True),
        ("v1", np.repeat(np.arange(80), np.arange(80) % 4 + 1), True),
        ("v1", [f"A{n * n % 211}" for n in range(400)], True),
        ("PatientRef", [f"P-{n % 30}" for n in range(100)], True),
        ("schoolid", [n * n % 53 for n in range(100)], True),
        ("paid", np.random.default_rng(0).integers(0, 40, 2000), False),
        ("id", range(300), False),
        ("year", np.tile(np.arange(1980, 2020), 5), False),
        ("educ", np.random.default_rng(0).integers(0, 21, 2000), False),
        ("pay", np.random.default_rng(0).integers(0, 300, 2000), False),
    ],
)
def test_a_repeated_identifier_is_pointed_out(read, name, values, noted):
    assert ("policy's `unit`" in read(column(values, name)).notes) == noted
