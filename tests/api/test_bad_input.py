"""Each mistake is named, with its mend, and leaves nothing behind."""

import pytest

from tests.harness import ok, problem

REQUEST = {"dataset": "survey", "formula": "lwage ~ educ", "size": 200}


def stored(service):
    return service.ledger(), sorted(service.data_dir.glob("*/*"))


@pytest.mark.parametrize("path", ["/v1/sketches", "/v1/fits"])
@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"formula": "lwage ~ eduk"}, "unknown_column", "Did you mean 'educ'?"),
        ({"where": "aeg > 30"}, "unknown_column", "Did you mean 'age'?"),
        ({"formula": "lwage ~ educ + * age"}, "syntax_error", "position"),
        ({"formula": "lwage ~ [educ + age ~ distance]"}, "under_identified", "instrument"),
        ({"formula": "lwage ~ I(__import__('os').getpid())"}, None, ""),
        ({"size": 3}, "size_too_small", "above the design's 3 columns"),
        ({"size": 0}, "invalid_input", "size"),
        ({"sise": 200}, "unknown_field", "sise"),
        ({"method": "fourier"}, "invalid_input", "'gaussian'"),
        ({"columns": ["educ"]}, "invalid_input", "exactly one of"),
        ({"delta": 1e-6}, "invalid_input", "needs `epsilon`"),
        ({"weights": "distance"}, "negative_weights", "negative values"),
        ({"where": "age > 200"}, "no_rows", "filter"),
        ({"sparsity": 3}, None, "sparse"),
    ],
)
def test_a_bad_request_is_explained_and_stores_nothing(loaded, path, change, code, words):
    before = stored(loaded)
    assert words in problem(loaded.analyst.post(path, REQUEST | change), 422, code)["detail"]
    assert stored(loaded) == before


def test_bad_syntax_gives_its_position(loaded):
    formula = "lwage ~ educ + log(age))"
    assert problem(loaded.analyst.sketch(formula=formula), 422)["position"] == formula.rindex(")")


@pytest.mark.parametrize(
    ("options", "words"),
    [({"cov": "cluster"}, "projection"), ({"level": 95}, "level"), ({"tests": ["eduk = 0"]}, "educ")],
)
def test_a_bad_fit_option_is_found_before_the_sketch_is_made(loaded, options, words):
    before = stored(loaded)
    assert words in problem(loaded.analyst.post("/v1/fits", REQUEST | options), 422)["detail"]
    assert stored(loaded) == before


@pytest.mark.parametrize(
    ("content", "media_type"),
    [
        (b'{"dataset": ', "application/json"),
        (b"\xff\xfe\xfd", "application/json"),
        (b"[" * 100_000, "application/json"),
        (b"dataset=survey", "application/x-www-form-urlencoded"),
    ],
    ids=["cut short", "not text", "deep", "a form"],
)
def test_a_body_that_is_not_json_is_called_so(loaded, content, media_type):
    response = loaded.analyst.post("/v1/sketches", content=content, headers={"Content-Type": media_type})
    problem(response, 422, "invalid_json")


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"", "empty"), (b"a,b\n", "no rows"), (b"PAR1" + bytes(100), "Parquet")],
    ids=["empty", "header only", "broken"],
)
def test_a_bad_file_is_explained_and_stores_nothing(loaded, content, words):
    before = stored(loaded)
    assert words in problem(loaded.upload(content), 422)["detail"]
    assert stored(loaded) == before


def test_a_policy_that_names_a_column_twice_is_refused(loaded):
    twice = '{"columns": {"age": {"hidden": true}, "age": {}}}'
    answer = loaded.custodian.put(
        "/v1/datasets/survey/policy", content=twice, headers={"Content-Type": "application/json"}
    )
    assert "'age' appears twice" in problem(answer, 422, "invalid_json")["detail"]


def test_a_bad_policy_leaves_the_old_one_in_force(loaded):
    path = "/v1/datasets/survey/policy"
    before = ok(loaded.custodian.get(path))
    misspelt = {"analysts": [], "columns": {"lwgae": {"hidden": True}}}
    assert "'lwage'" in problem(loaded.custodian.put(path, misspelt), 422, "unknown_column")["detail"]
    problem(loaded.custodian.put(path, {"analysts": [], "columns": {"age": {"bounds": [9, 1]}}}), 422)
    assert ok(loaded.custodian.get(path)) == before


def test_unknown_routes_and_methods_get_problem_documents(loaded):
    problem(loaded.analyst.get("/v1/sketch"), 404, "not_found")
    problem(loaded.analyst.delete("/v1/fits"), 405, "wrong_http_method")
