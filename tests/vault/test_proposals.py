"""Setting up private mode from a proposal: by route and by command line."""

import datetime as dt
import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketchvault.design.proposals import generous_bounds
from tests.cli.support import Terminal
from tests.harness import ok, problem
from tests.register import changed, people


def mixed():
    random, table = np.random.default_rng(0), people(3000)
    return changed(table, 5, wage=1e7, region="atlantis").with_columns(
        person_id=pl.col("serial") // 2 * 7,
        name=pl.format("n{}", "serial"),
        year=2000 + pl.col("serial") % 3,
        change=random.normal(0, 3, 3000),
        born=pl.lit(dt.date(1950, 1, 1)) + pl.duration(days="serial"),
        empty=pl.when(pl.col("serial") < 3).then(pl.col("wage")),
    )


def proposed(dataset, query=""):
    proposal = ok(dataset.custodian.get(f"{dataset.path}/proposal{query}"))
    return proposal, {each["name"]: each["bounds"] or each["levels"] for each in proposal["columns"]}


@given(st.lists(st.floats(-1e90, 1e90).filter(lambda x: not 0 < abs(x) < 1e-200), min_size=2, max_size=2))
def test_bounds_hold_their_range_and_keep_its_sign(ends):
    low, high = sorted(ends)
    lower, upper = generous_bounds(low, high)
    assert lower <= low <= high < upper
    assert np.sign(lower) == np.sign(low)


def test_a_proposal_is_round_tells_of_no_outlier_and_works_as_it_is(dataset):
    dataset.upload(mixed())
    proposal, rules = proposed(dataset)
    assert {name for name, rule in rules.items() if rule is None} == {
        "serial",
        "person_id",
        "name",
        "born",
        "empty",
    }
    assert (rules["wage"], rules["age"], rules["change"]) == ([5, 60], [10, 70], [-15, 15])
    assert (rules["ill"], rules["year"], rules["bonus"][0]) == ([0, 1], [2000, 2001, 2002], 0)
    assert rules["region"] == ["east", "north", "south"]
    assert "outside the privacy guarantee" in proposal["warning"]
    problem(dataset.custodian.get(f"{dataset.path}/policy"), 404, "no_policy")
    dataset.set_policy(**proposal["policy"] | {"analysts": ["ana"]})
    ok(dataset.ask("log(wage) ~ age + region + C(year)", route="/v1/fits", epsilon=1))
    assert dataset.budget()["tight"]["share_spent"] > 0
    problem(dataset.analyst.get(f"{dataset.path}/proposal"), 403)


def test_what_is_declared_stays_and_a_unit_with_many_rows_is_one_outlier(dataset):
    hers = pl.col("serial") < 500
    table = people(3000).with_columns(
        who=pl.when(hers).then(0).otherwise("serial"),
        wage=pl.when(hers).then(1e6).otherwise("wage"),
        region=pl.when(hers).then(pl.lit("atlantis")).otherwise("region"),
    )
    kept = {"age": {"bounds": [0, 120]}, "bonus": {"hidden": True}}
    dataset.load(table, columns=kept, derived={"twice": "2 * age"}, dp={"epsilon": 1, "delta": 1e-6})
    assert proposed(dataset)[1]["wage"][1] > 1e6
    proposal, rules = proposed(dataset, "?unit=who")
    assert (rules["wage"], rules["region"]) == ([5, 60], ["east", "north", "south"])
    assert (rules["age"], rules["bonus"], rules["who"], rules["twice"]) == ([0, 120], None, None, [20, 140])
    assert (proposal["policy"]["dp"], proposal["policy"]["analysts"]) == (
        {"epsilon": 1, "delta": 1e-6},
        ["ana"],
    )
    problem(dataset.custodian.get(f"{dataset.path}/proposal?unit=whom"), 422, "unknown_column")


@pytest.mark.parametrize("way", ["edited", "one step", "declared"])
def test_from_an_upload_to_a_private_fit_on_the_command_line(dataset, tmp_path, way):
    dataset.upload(people(3000))
    terminal, name, file = Terminal(data_dir=dataset.service.data_dir), dataset.name, tmp_path / "policy.json"
    grant = f"grant {name} ana --mode private"
    if way == "edited":
        assert "policy propose" in terminal.run(grant, code=2).stderr
        assert "outside the privacy guarantee" in terminal.run(f"policy propose {name} --out", file).stderr
        terminal.run(f"policy propose {name} --out", file, code=2)
        file.write_text(file.read_text().replace("60.0", "99"))
        terminal.run(f"policy set {name}", file)
    elif way == "declared":
        file.write_text(
            json.dumps({"analysts": [], "columns": {each: {"bounds": [0, 99]} for each in ("wage", "age")}})
        )
        terminal.run(f"policy set {name}", file)
    granted = terminal.run(grant, *["--accept-proposal"] * (way == "one step"))
    assert "tight accounting and the adaptive mechanism" in granted.stdout
    assert ("outside the privacy guarantee" in granted.stderr) == (way == "one step")
    assert dataset.catalogue()["wage"]["bounds"][1] == (60 if way == "one step" else 99)
    assert "of the privacy budget is spent" in terminal.run(f"fit {name} 'wage ~ age' --epsilon 1").stderr
    assert "The rest buys about one release at epsilon 3." in terminal.run(f"budget {name}").stderr
