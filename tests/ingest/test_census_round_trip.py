"""The Angrist-Krueger table gives the same bytes and the same fit however it was saved."""

import numpy as np
import pandas as pd
import pytest

from tests.ingest.writers import WRITERS

NAMES = ["lwage", "educ", "yob", "qob"]


def return_to_schooling(table):
    lwage, educ, yob = (table[name].to_numpy() for name in NAMES[:3])
    design = np.column_stack([educ, yob[:, None] == np.arange(1920, 1930)]).astype(float)
    return np.linalg.solve(design.T @ design, design.T @ lwage)[0]


@pytest.fixture(scope="module")
def census(shared_data):
    return pd.read_parquet(shared_data / "ak1970.parquet").astype({"lwage": float})[NAMES]


@pytest.fixture(scope="module")
def clean(read, census):
    stored = read(census.to_parquet())
    assert stored.table.to_pandas().equals(census.astype(dict.fromkeys(NAMES[1:], "int64")))
    return stored.path.read_bytes()


@pytest.fixture(scope="module")
def text(census):
    return census.to_csv(index=False, lineterminator="\n")


def check(stored, clean):
    assert stored.path.read_bytes() == clean
    assert return_to_schooling(stored.table) == pytest.approx(0.0801594610, abs=1e-10)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind not in ("xlsx", "bzip2", "xz")])
def test_each_format(read, census, clean, kind):
    check(read(WRITERS[kind](census)), clean)


def test_excel(read, census):
    table = read(WRITERS["xlsx"](census)).table
    assert table.select(NAMES[1:]).to_pandas().equals(census[NAMES[1:]].astype("int64"))
    np.testing.assert_allclose(table["lwage"], census["lwage"], rtol=1e-15)  # the writer keeps 16 digits
    assert return_to_schooling(table) == pytest.approx(0.0801594610, abs=1e-10)


def semicolons(text):
    return text.replace(",", ";")


def decimal_commas(text):
    return semicolons(text).replace(".", ",")


def numbered(text, header, quote=""):
    first, *lines = text.splitlines()
    return header + first + "\n" + "".join(f"{quote}{n}{quote},{line}\n" for n, line in enumerate(lines, 1))


UNTIDY = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("Volkszählung für Männer\n" + text).encode("cp1252"),
    "semicolons": semicolons,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "decimal commas": decimal_commas,
    "thousands points": lambda text: decimal_commas(text).replace(";192", ";1.92"),
    "thousands commas": lambda text: text.replace(",", "\t").replace("\t192", "\t1,92"),
    "thousands spaces": lambda text: decimal_commas(text).replace(";192", ";1\xa092"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "titles": lambda text: "Census extract, 1970\nMen born 1920-29,,,\n\n" + text,
    "blank rows": lambda text: text.replace(",1929,4\n", ",1929,4\n\n,,,\n") + "  \n",
    "spaces": lambda text: text.replace(",", " , ").replace("\n", " \n "),
    "quoted": lambda text: '"' + text.rstrip().replace(",", '","').replace("\n", '"\n"') + '"\n',
    "pandas index": lambda text: numbered(text, ","),
    "write.csv index": lambda text: numbered(text, '"",', '"'),
    "write.table index": lambda text: numbered(text, "", '"'),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_each_untidy_form(read, text, clean, form):
    check(read(UNTIDY[form](text)), clean)


def test_odd_columns_and_incomplete_rows_leave_the_fit_alone(read, census, text):
    spellings = ["", "NA", "N/A", ".", "NaN", "NULL", "#N/A", "#NULL!"]
    header, body = text.split("\n", 1)
    body += "".join(f"{word},12,1925,1\n" for word in spellings)
    stored = read(f"{header},educ,born\n" + body.replace("\n", ",TRUE,31/01/1925\n"))
    assert list(stored.types.items())[4:] == [("educ_2", "boolean"), ("born", "date")]
    assert stored.columns["lwage"].missing == len(spellings)
    assert return_to_schooling(stored.table.drop_null()) == pytest.approx(0.0801594610, abs=1e-10)
