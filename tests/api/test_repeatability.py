"""One request means one release; anything else means an unrelated projection."""

import numpy as np
import pytest

from tests.harness import in_process, ok, survey

PROJECTIONS = ["gaussian", "countsketch", "srht"]
SIZE = 2_000


def request(service, method, **changes):
    return service.analyst.sketch(**{"formula": "lwage ~ educ", "size": SIZE, "method": method} | changes)


def csv_of(service, sketch):
    return service.analyst.get(f"/v1/sketches/{sketch['id']}/data").content


def test_the_same_request_gives_the_same_bytes_after_a_restart(tmp_path, database_url):
    with in_process(tmp_path, database_url=database_url) as service:
        service.load(mode="open")
        sketches = [ok(request(service, method), 201) for method in PROJECTIONS]
        files = [csv_of(service, sketch) for sketch in sketches]
    with in_process(tmp_path, database_url=database_url) as service:
        assert [ok(request(service, method), 200) for method in PROJECTIONS] == sketches
        assert [csv_of(service, sketch) for sketch in sketches] == files


@pytest.mark.parametrize("method", PROJECTIONS)
def test_the_key_and_the_data_alone_determine_the_numbers(loaded, tmp_path, method):
    with in_process(tmp_path, threads=3) as twin:
        twin.load(mode="open", columns={"perwt": {"weight": True}})
        ours, theirs = ok(request(loaded, method)), ok(request(twin, method))
        assert ours["id"] == theirs["id"]
        np.testing.assert_allclose(loaded.analyst.matrix(ours), twin.analyst.matrix(theirs), atol=1e-8)


def test_spelling_and_requester_do_not_make_a_new_release(loaded):
    first = ok(request(loaded, "gaussian", seed=7), 201)
    again = loaded.custodian.sketch(formula="lwage~1+`educ`", size=SIZE, seed=7, version=1)
    assert ok(again, 200)["id"] == first["id"]


@pytest.mark.parametrize("method", PROJECTIONS)
def test_any_change_gives_an_unrelated_projection(tmp_path, method):
    def projected_ones(service, **changes):
        sketch = ok(request(service, method, **changes), 201)
        return service.analyst.matrix(sketch)[:, sketch["columns"].index("Intercept")]

    with in_process(tmp_path / "other", master_key="02" * 32) as service:
        service.load(mode="open")
        columns = [projected_ones(service)]
    with in_process(tmp_path / "vault") as service:
        service.load(mode="open")
        for changes in ({}, {"seed": 1}, {"formula": "lwage ~ educ + age"}, {"where": "age > 0"}):
            columns.append(projected_ones(service, **changes))
        ok(service.upload(survey().vstack(survey(1))))
        columns.append(projected_ones(service))
    # A shared projection would give a correlation near 1. An independent one has SD 1/sqrt(size),
    # and one of 15 pairs passes six of those once in 30 million.
    correlations = np.corrcoef(columns)[np.triu_indices(len(columns), 1)]
    assert np.abs(correlations).max() < 6 / np.sqrt(SIZE)
