"""The audit on few keys. It can show only a gross leak; `make audit` is the measurement."""

import pytest

from audit.__main__ import examine, main
from audit.pairs import PAIRS
from audit.weakened import WEAKENED


def names(pairs):
    return [pair.name for pair in pairs]


@pytest.mark.parametrize("name", names(PAIRS))
def test_no_pair_leaks(name):
    findings = examine(name, keys=24)
    assert len(findings) > 1
    assert [finding for finding in findings if finding.leaks] == []


@pytest.mark.parametrize("name", sorted(set(names(WEAKENED)) - {"survivors-only"}))  # that needs 400 keys
def test_a_weakened_guard_is_caught(name):
    assert any(finding.leaks for finding in examine(name, keys=48))


def test_the_command_prints_a_table_and_names_a_wrong_pair(capsys):
    assert main(["no-cover", "--keys", "40"]) == 0
    assert "| no-cover | gaussian, 1,000 |" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["outliar"])
    assert "no pair 'outliar'" in capsys.readouterr().err
