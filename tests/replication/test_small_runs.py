"""Short, seeded runs of each experiment, held to the papers within both sides' Monte Carlo errors."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from replication import census, efficiency, embeddings, pooling, rank_failure, size_and_power
from replication.__main__ import main
from replication.cells import Cell

# For each cell. With a few hundred cells, a correct run fails less than once in a thousand.
FALSE_ALARM = 1e-6


def cells_of(run, replications, **options):
    with threadpool_limits(1):
        tables = run(np.random.default_rng(0), replications, **options)
    return {(table.title, *place): cell for table in tables for place, cell in table.cells.items()}


def disagreeing(cells, wanted=lambda title, row, column: True):
    compared = {place: cell for place, cell in cells.items() if wanted(*place)}
    assert compared
    return {place: cell for place, cell in compared.items() if cell.differs(FALSE_ALARM)}


def test_a_cell_differs_only_past_rounding_and_chance():
    assert not Cell(0.054, 0, "0.05", noise=0).differs()
    assert Cell(0.056, 0, "0.05", noise=0).differs()
    assert not Cell(0.085, 0.01, "0.05", noise=0.01).differs()
    assert Cell(0.090, 0.01, "0.05", noise=0.01).differs()


def test_projections_keep_the_size_of_the_t_test_and_sampling_does_not():
    cells = cells_of(size_and_power.run, 150, rows=50_000)
    assert disagreeing(cells, lambda title, row, column: "leverage" not in row) == {}


def test_the_return_to_schooling(census_file):
    assert disagreeing(cells_of(census.run_ols, 12, path=census_file)) == {}


def test_lengths_and_singular_values():
    assert disagreeing(cells_of(embeddings.run, 30, sizes=[322])) == {}


def test_pooling():
    assert disagreeing(cells_of(pooling.run, 12, rows=200_000, sizes=[500])) == {}


def test_uniform_sampling_misses_a_rare_dummy():
    assert disagreeing(cells_of(rank_failure.run, 100)) == {}


def test_efficiencies():
    assert disagreeing(cells_of(efficiency.run, 20, freedoms=[10], sizes=[200])) == {}


def test_the_command_prints_ours_beside_theirs(capsys):
    main(["rank-failure", "--scale", "0.01"])
    assert " / 0.076 (exactly 0.0670) |" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["nothing"])
    assert "choose from size-and-power" in capsys.readouterr().err
