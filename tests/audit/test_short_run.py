"""The audit on few keys. It can show only a gross leak; `make audit` is the measurement."""

import pytest

from audit.__main__ import examine, main
from audit.experiment import draw
from audit.pairs import PAIRS
from audit.weakened import WEAKENED

KEYS = 100


@pytest.mark.parametrize(
    ("pair", "weakened"),
    [
        ("outlier", "no-tempering"),
        ("nearly-empty", "exact-count"),
        ("copy-off-by-1e-10", "null-left-in"),
        ("parity", "no-blend"),
        ("low-bits", "no-cover"),
    ],
)
def test_the_product_passes_where_a_weakened_guard_is_caught(pair, weakened):
    assert [finding for finding in examine(pair, KEYS) if finding.leaks] == []
    assert any(finding.leaks for finding in examine(weakened, KEYS))


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair.name)
def test_every_pair_runs_and_is_charged(pair):
    draws = draw(pair, range(2), seed=0)
    charges = [each.charge for keys in draws.values() for both in keys for each in both]
    assert len(charges) == 4 * len(draws) > 0
    assert min(charges) > 0


def test_the_command_prints_a_table_and_names_a_wrong_pair(capsys):
    assert main(["no-cover", "--keys", str(KEYS)]) == 0
    assert "| no-cover | gaussian, 1,000 |" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["outliar"])
    assert "no pair 'outliar'" in capsys.readouterr().err


def test_no_pair_is_shadowed_by_another_of_its_name():
    names = [pair.name for pair in (*PAIRS, *WEAKENED)]
    assert len(set(names)) == len(names)
