"""Summaries and fits side by side, over HTTP."""

import re
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from markdown_it import MarkdownIt

from tests.harness import in_process, ok, problem, survey

TABLE = survey().with_columns(
    sex=pl.Series(np.random.default_rng(5).choice(["f", "m"], 20_000, p=[0.3, 0.7]))
)
DECLARED = {
    "lwage": {"bounds": [0, 4]},
    "educ": {"bounds": [4, 20]},
    "perwt": {"bounds": [0, 2], "weight": True},
    "region": {"levels": ["east", "north", "south", "west"]},
    "sex": {"levels": ["f", "m"]},
}
ODD = "<b>a|b</b> & $x_1$ [*y*](z) \\%"
REQUEST = {"columns": ["lwage", "educ", "region"], "by": "sex"}


@pytest.fixture(scope="module")
def vault(tmp_path_factory):
    with in_process(tmp_path_factory.mktemp("tables")) as service:
        service.load(TABLE.with_columns(pl.col("age").alias(ODD)), "open", mode="open")
        service.load(TABLE, "guarded", exposure={"total": 100})
        service.load(TABLE, "private", mode="private", dp={"epsilon": 9000, "delta": 0.1}, columns=DECLARED)
        yield service


def summary(vault, dataset, **request):
    return ok(vault.analyst.post("/v1/summaries", {"dataset": dataset, **request}))


def figures(result, table, weights=None):
    """Each figure's kind, its record, and what the full data give."""
    for group in (result["overall"], *result["groups"]):
        rows = table if group["level"] is None else table.filter(pl.col("sex") == group["level"])
        w = rows[weights].to_numpy() if weights else np.ones(len(rows))

        def covariance(*names, rows=rows, w=w):
            return np.cov([rows[name].to_numpy() for name in names], aweights=w, bias=True)

        yield "count", group["count"], w.sum()
        for each in group["terms"]:
            yield "mean", each["mean"], np.average(rows[each["term"]], weights=w)
            yield "sd", each["sd"], np.sqrt(covariance(each["term"]))
        for each in group["shares"]:
            yield "share", each["share"], np.average(rows[each["term"]] == each["level"], weights=w)
        for each in group["correlations"]:
            both = covariance(each["first"], each["second"])
            yield "correlation", each["correlation"], both[0, 1] / np.sqrt(both[0, 0] * both[1, 1])


def standardised_errors(vault, dataset, seeds, **more):
    found = {}
    for seed in range(seeds):
        result = summary(vault, dataset, seed=seed, **REQUEST, **more)
        for kind, figure, truth in figures(result, TABLE, more.get("weights")):
            if figure["std_error"]:
                covers = figure["ci_low"] <= truth <= figure["ci_high"]
                found.setdefault(kind, []).append(
                    ((figure["estimate"] - truth) / figure["std_error"], covers)
                )
    return {kind: np.array(pairs).T for kind, pairs in found.items()}


@pytest.mark.parametrize(
    ("dataset", "more"),
    [
        ("open", {"size": 400}),
        ("open", {"size": 400, "weights": "perwt", "method": "countsketch"}),
        ("guarded", {"size": 400}),
        ("private", {"size": 5000, "epsilon": 20}),
    ],
    ids=["open", "weighted", "guarded", "private"],
)
def test_every_kind_of_figure_has_the_error_that_it_states(vault, dataset, more):
    """Figures of one sketch are dependent, so the limits are for 80 draws, at 1e-4 each."""
    for kind, (errors, covered) in standardised_errors(vault, dataset, 80, **more).items():
        assert covered.mean() > 0.83, kind
        assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.32, kind


def test_a_summary_is_one_sketch_and_asking_again_is_free(vault):
    first = summary(vault, "guarded", columns=["log(age)", "C(educ > 12)"], by="cut(distance, [-1, 0, 1])")
    spent = ok(vault.analyst.get("/v1/datasets/guarded/budget"))
    assert summary(vault, "guarded", columns=["ln(age)", "C(educ>12)"], by="cut(distance, -1:1)") == first
    assert ok(vault.analyst.get("/v1/datasets/guarded/budget")) == spent
    assert [group["level"] for group in first["groups"]] == ["(-1,0]", "(0,1]"]
    assert [cell["level"] for cell in first["overall"]["shares"]] == [False, True]
    matrix = vault.analyst.matrix({"id": first["sketch"]})
    assert first["overall"]["count"]["estimate"] == pytest.approx(matrix[:, 0] @ matrix[:, 0])


@pytest.mark.parametrize("level", ["east", "west"])
def test_a_group_of_one_person_reads_as_an_empty_one(vault, level):
    person = TABLE.filter(pl.col("region") == level)["distance"][0]
    for value in (person, 5.0):
        where = f"region != '{level}' or abs(distance - {value!r}) < 1e-12"
        result = summary(vault, "guarded", columns=["lwage"], by="region", where=where)
        (group,) = (each for each in result["groups"] if each["level"] == level)
        assert (group["count"], group["terms"][0]["mean"]) == (None, None)
        assert f"No figures for '{level}'" in result["warnings"][-1]


def test_a_dot_summarises_every_column_but_the_grouping(vault):
    overall = summary(vault, "private", columns=["."], by="sex", epsilon=5)["overall"]
    assert [each["term"] for each in overall["terms"]] == ["lwage", "educ", "perwt"]
    assert {each["term"] for each in overall["shares"]} == {"region"}


@pytest.mark.parametrize(
    ("dataset", "request_", "status", "code"),
    [
        ("guarded", {"columns": ["wage"]}, 422, "unknown_column"),
        ("guarded", {"columns": ["lwage:sex"]}, 422, "invalid_formula"),
        ("guarded", {"columns": ["lwage"], "by": "distance"}, 422, "not_a_category"),
        ("guarded", {"columns": ["lwage"], "by": "sex) + C(region"}, 422, "invalid_formula"),
        ("guarded", {"columns": ["lwage"], "where": "sex == 'F'"}, 422, "unknown_level"),
        ("private", {"columns": ["lwage"]}, 403, None),
        ("private", {"columns": ["age"], "epsilon": 1}, 422, "unknown_column"),
    ],
)
def test_a_bad_summary_is_not_charged(vault, dataset, request_, status, code):
    spent = ok(vault.analyst.get(f"/v1/datasets/{dataset}/budget"))
    problem(vault.analyst.post("/v1/summaries", {"dataset": dataset, **request_}), status, code)
    assert ok(vault.analyst.get(f"/v1/datasets/{dataset}/budget")) == spent


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.rows, self.tags, self._inside = [], set(), False
        self.feed(page)
        self.rows = [[cell.strip() for cell in row] for row in self.rows]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._inside = True

    def handle_endtag(self, tag):
        self._inside = False

    def handle_data(self, text):
        if self._inside:
            self.rows[-1][-1] += text


def test_fits_stand_side_by_side_and_users_text_stays_text(vault):
    name = "`" + ODD.replace("\\", "\\\\") + "`"
    requests = [
        {"formula": f"lwage ~ educ + {name}"},
        {"formula": "lwage ~ educ | region", "robust": True},
        {"formula": "lwage ~ 1 | region + sex | educ ~ distance", "cluster": "age"},
    ]
    fits = [ok(vault.analyst.post("/v1/fits", {"dataset": "open", **each})) for each in requests]
    wanted = {"fits": [fit["id"] for fit in fits], "names": [ODD, "FE", "IV"], "digits": 5}
    table = ok(vault.analyst.post("/v1/comparisons", wanted))

    facts = {title: cells for title, *cells in table["facts"]}
    assert facts["Absorbed: C(region)"] == ["no", "yes", "yes"]
    assert facts["Errors"] == ["classical", "robust", "clustered by age"]
    estimates, errors = table["coefficients"][:2]
    for fit, estimate, error in zip(fits, estimates[1:], errors[1:], strict=True):
        (educ,) = (each for each in fit["coefficients"] if each["term"] == "educ")
        assert float(estimate.removesuffix("***")) == pytest.approx(educ["estimate"], rel=1e-4)
        assert float(error.strip("()")) == pytest.approx(educ["std_error"], rel=1e-4)

    cells = [table["header"], *table["coefficients"], *table["facts"]]
    for page in (table["html"], MarkdownIt().enable("table").render(table["markdown"])):
        found = Cells(page)
        assert found.rows == cells
        assert found.tags <= {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}
    assert ODD in table["text"]
    body = [line for line in table["latex"].splitlines() if line.endswith(r"\\")]
    assert [len(re.findall(r"(?<!\\)&", line)) for line in body] == [3] * len(cells)
    assert not re.search(r"(?<!\\)[%_]|[<|]", "".join(body))
    assert table["latex"].count(r"\midrule") == 2


def test_an_exact_fit_is_compared_only_by_a_custodian(vault):
    exact = ok(vault.custodian.post("/v1/datasets/guarded/exact-fits", {"formula": "lwage ~ educ"}))
    ok(vault.custodian.post("/v1/comparisons", {"fits": [exact["id"]]}))
    problem(vault.analyst.post("/v1/comparisons", {"fits": [exact["id"]]}), 404)
