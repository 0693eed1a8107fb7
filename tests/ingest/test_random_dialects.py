"""Random tables in random dialects read back equal, or are refused with the option that settles them."""

import csv
import io
import random
from collections import Counter
from datetime import date, datetime, time, timedelta

from sketchvault.errors import InvalidInput

WORDS = ["north", "São Paulo", "Zürich", "a, b", "x;y", 'say "hi"', "two\nlines", "p|q", "O'Neil", "=SUM(A1)"]
NAMES = ["wage", "age", "région", "hours worked", "x1", "size, cm", "a;b", "id", "share (%)"]
DATE_FORMS = {"%Y-%m-%d": None, "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy", "%d.%m.%Y": "dmy", "%d %b %Y": None}
SETTLED_BY = {
    "ambiguous_number": "decimal",
    "ambiguous_date": "date_order",
    "ambiguous_separator": "separator",
    "ambiguous_header": "header_line",
    "ambiguous_encoding": "encoding",
}


def random_column(rng, rows):
    scale, places = 10 ** rng.randint(0, 9), rng.randint(1, 6)
    start = datetime.fromisoformat("1950-01-01")
    draw = rng.choice(
        [
            lambda: rng.randint(-scale, scale),
            lambda: round(rng.uniform(-scale, scale), places),
            lambda: rng.randint(1000, 999_999) / 1000,
            lambda: rng.choice(WORDS),
            lambda: f"0{rng.randint(0, 9999):04}",
            lambda: rng.random() < 0.5,
            lambda: date(rng.randint(1900, 2050), rng.randint(1, 12), rng.randint(1, 20)),
            lambda: start + timedelta(seconds=rng.randint(0, 2 * 10**9)),
            lambda: time(rng.randint(0, 23), rng.randint(0, 59)),
        ]
    )
    return [draw() for _ in range(rows)]


def random_file(rng):
    """A table, its bytes, and the options that describe them."""
    rows = rng.choice([1, 2, 3, 5, 30])
    table = {name: random_column(rng, rows) for name in rng.sample(NAMES, rng.randint(1, 5))}
    for values in list(table.values())[1:]:
        values[1:] = [None if rng.random() < 0.15 else value for value in values[1:]]
    separator, decimal = rng.choice(",;\t|"), rng.choice("..,")
    thousands = rng.choice(["", "", " ", "," if decimal == "." else "."])
    date_form, missing = rng.choice(list(DATE_FORMS)), rng.choice(["", "NA", "N/A", ".", "NULL", "#N/A"])
    pad, case = rng.choice(["", "", " "]), rng.choice([str.lower, str.upper, str.title])

    def spell(value):
        if isinstance(value, bool):
            return case(str(value))
        if isinstance(value, int | float):
            return f"{value:,}".translate({ord(","): thousands, ord("."): decimal})
        if isinstance(value, date):
            return value.strftime(date_form + (" %H:%M:%S" if isinstance(value, datetime) else ""))
        return missing if value is None else str(value)

    text = io.StringIO()
    # A lone column shows no separator, so only quotes can tell "a, b" from two columns.
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]) if len(table) > 1 else csv.QUOTE_ALL
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n")
    titles = rng.choice([[], [], [["Labour survey"], []]]) if len(table) > 1 else []
    writer.writerows([*titles, [name + pad for name in table]])
    for row in zip(*table.values(), strict=True):
        writer.writerow(pad + spell(value) + pad for value in row)
        if rng.random() < 0.05:
            writer.writerow(rng.choice([[], [""] * len(table)]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    content = text.getvalue().replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(encoding)
    truth = {"decimal": decimal, "separator": separator, "encoding": encoding, "header_line": len(titles) + 1}
    return table, content, truth | {"date_order": DATE_FORMS[date_form]}


def outcome(read, seed):
    table, content, truth = random_file(random.Random(seed))
    options, refused = {}, None
    while True:
        try:
            stored = read(content, **options)
            break
        except InvalidInput as error:
            refused, message = error.code, error.message
        option = SETTLED_BY.get(refused)
        assert option is not None, (seed, content, message)
        assert option in message, (seed, content, message)
        assert option not in options, (seed, content, message)
        options[option] = truth[option]
    if stored.values != table and not options:
        # The one stated convention: with commas or nothing between fields, 1.234 is a fraction.
        assert truth["decimal"] == ",", (seed, content, stored.values)
        assert truth["separator"] == "," or len(table) == 1, (seed, content, stored.values)
        assert "set the option decimal" in stored.notes, (seed, content)
        stored, refused = read(content, decimal=","), "noted"
    assert stored.values == table, (seed, content)
    return refused or "read"


def test_random_tables_in_random_dialects(read):
    outcomes = Counter(outcome(read, seed) for seed in range(300))
    assert outcomes["read"] >= 225, outcomes  # refusing everything must not pass
    assert outcomes["ambiguous_date"]
    assert outcomes["ambiguous_number"]
