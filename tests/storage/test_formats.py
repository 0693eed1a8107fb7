"""Whatever a release stored opens whole. Mend a failure with a migration, never in `formats/`."""

import json
import shutil

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from sketchvault.contract.downloads import matrix_sha256
from sketchvault.releases.backups import restore
from sketchvault.releases.vault import Vault
from sketchvault.releases.verification import verify
from sketchvault.settings import Settings
from sketchvault.storage.migrate import SCHEMA_REVISIONS, alembic_config
from sketchvault.storage.models import Base
from sketchvault.storage.store import FORMAT_VERSION
from tests.harness import ok
from tests.operations.support import reopened
from tests.storage.write_fixture import FIXTURES

each_format = pytest.mark.parametrize("fixture", sorted(FIXTURES.iterdir()), ids=lambda path: path.name)


def as_known_then(now, then):
    """`now` without the members that later releases have added."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: as_known_then(now[name], then[name]) for name in then if name in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(as_known_then, now, then))
    return now


def assert_whole(fixture, folder, **settings):
    expected = json.loads((fixture / "expected.json").read_text())
    with reopened(folder, expected["tokens"], **settings) as service:
        answers, ledger = expected["answers"], expected["ledger"]
        assert as_known_then(service.ledger()[: len(ledger)], ledger) == ledger
        for request in expected["requests"]:
            sketch = ok(service.analyst.post("/v1/sketches", request), 200)
            assert (
                matrix_sha256(service.analyst.matrix(sketch))
                == answers[f"/v1/sketches/{sketch['id']}"]["sha256"]
            )
        for path, then in answers.items():
            assert as_known_then(ok(service.custodian.get(path)), then) == then, path
        ok(service.analyst.post("/v1/fits", expected["requests"][0] | {"seed": 1}))
        assert verify(service.vault, regenerate_all=True).faults == []


@each_format
def test_a_data_folder_opens_whole(fixture, tmp_path):
    assert_whole(fixture, shutil.copytree(fixture / "vault", tmp_path / "vault"))


@each_format
def test_a_backup_restores_whole(fixture, tmp_path, database_url):
    restore(Settings(data_dir=tmp_path / "vault", database_url=database_url), fixture / "backup.zip")
    assert_whole(fixture, tmp_path / "vault", database_url=database_url)


def test_the_current_format_has_a_fixture():
    assert (FIXTURES / f"{FORMAT_VERSION}-{SCHEMA_REVISIONS[-1]}").is_dir()


def test_the_migrations_are_those_listed_and_give_the_models(tmp_path, database_url):
    scripts = ScriptDirectory.from_config(alembic_config()).walk_revisions()
    assert tuple(script.revision for script in scripts)[::-1] == SCHEMA_REVISIONS
    with (
        Vault(Settings(data_dir=tmp_path, database_url=database_url)) as vault,
        vault.database.read() as session,
    ):
        assert compare_metadata(MigrationContext.configure(session.connection()), Base.metadata) == []
