import io
import itertools
import math
import os
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from sketchvault.errors import Conflict, Corrupt, InvalidInput, Misconfigured
from sketchvault.settings import Settings
from sketchvault.vault.context.installation import Vault
from sketchvault.vault.oversight.verification import verify
from sketchvault.vault.upkeep import backups
from tests.harness import fresh_postgres, in_process, ok, problem, survey
from tests.operations.support import OLS, POLICY, REQUESTS, command, populate, reopened, tokens_of


def back_up(folder, key="--with-master-key", database_url=None):
    file = folder.parent / "backup.zip"
    result = command("backup", file, key, "--data-dir", folder, database_url=database_url)
    assert result.exit_code == 0, result.output
    return file


def restore(file, folder, *options, database_url=None):
    result = command("restore", file, "--data-dir", folder, *options, database_url=database_url)
    assert result.exit_code == 0, result.output
    return result


def budget(service):
    return ok(service.custodian.get("/v1/datasets/survey/budget"))


@pytest.fixture(params=["to_sqlite", "to_postgresql"])
def target_url(request):
    if request.param == "to_sqlite":
        yield None
    else:
        with fresh_postgres() as url:
            yield url


def test_backup_wipe_restore_gives_the_same_releases(tmp_path, database_url, target_url):
    folder = tmp_path / "vault"
    with in_process(folder, database_url=database_url) as service:
        sketches, tokens = populate(service), tokens_of(service)
        files = [service.analyst.get(f"/v1/sketches/{sketch['id']}/data").content for sketch in sketches]
        spent, ledger = budget(service), service.ledger()
        file = back_up(folder, database_url=database_url)
        later = ok(service.analyst.sketch(formula=OLS, size=130), 201)
    shutil.rmtree(folder)

    assert "Faults: none" in restore(file, folder, database_url=target_url).stdout
    assert {path.stat().st_mode & 0o777 for path in (file, folder / "master.key")} == {0o600}
    with reopened(folder, tokens, database_url=target_url) as service:
        assert service.ledger()[:-1] == ledger
        assert [ok(service.analyst.sketch(**request), 200) for request in REQUESTS] == sketches
        assert [service.analyst.get(f"/v1/sketches/{each['id']}/data").content for each in sketches] == files
        assert budget(service) == spent
        again = ok(service.analyst.sketch(formula=OLS, size=130), 201)
        assert (again["id"], again["sha256"]) == (later["id"], later["sha256"])


def test_backups_and_checks_during_releases_each_see_one_moment(service_on_each_database, tmp_path):
    service, done = service_on_each_database, threading.Event()
    service.load(survey(2_000), dp={"epsilon": 1000, "delta": 0.5}, columns=POLICY["columns"])

    def release_until_done():
        for seed in itertools.takewhile(lambda _: not done.is_set(), range(1000)):
            ok(service.analyst.sketch(formula=OLS, size=50, seed=seed, epsilon=0.1), 201)

    with ThreadPoolExecutor(1) as pool:
        releasing = pool.submit(release_until_done)
        try:
            for number in range(3):
                backups.back_up(service.vault, tmp_path / f"{number}.zip", include_master_key=True)
                assert verify(service.vault).faults == []
        finally:
            done.set()
        releasing.result()
    for number in range(3):
        restore(tmp_path / f"{number}.zip", tmp_path / f"restored-{number}")


def test_a_backup_passes_through_pipes(stored, tmp_path):
    content = command("backup", "-", "--with-master-key", "--data-dir", stored.folder).stdout_bytes
    assert command("restore", "-", "--data-dir", tmp_path / "a", input=content).exit_code == 0
    reading, writing = os.pipe()

    def write():
        with Vault(Settings(data_dir=stored.folder)) as vault, os.fdopen(writing, "wb") as pipe:
            backups.back_up(vault, pipe, include_master_key=True)

    with ThreadPoolExecutor(1) as pool, os.fdopen(reading, "rb") as pipe:
        pool.submit(write)
        _, found = backups.restore(Settings(data_dir=tmp_path / "b"), pipe)
    assert (found.files, found.faults) == (5, [])


def test_the_master_key_is_included_only_when_asked_and_must_be_the_right_one(stored, tmp_path):
    assert command("backup", tmp_path / "x.zip", "--data-dir", stored.folder).exit_code == 2
    file, key = back_up(stored.folder, "--without-master-key"), stored.folder / "master.key"
    with zipfile.ZipFile(file) as archive:
        assert not any(key.read_bytes().strip() in archive.read(name) for name in archive.namelist())
    with pytest.raises(Misconfigured, match="--master-key-file"):
        restore(file, tmp_path / "new")
    (wrong := tmp_path / "wrong.key").write_text("02" * 32)
    with pytest.raises(Misconfigured, match="not the one"):
        restore(file, tmp_path / "new", "--master-key-file", wrong)
    restore(file, tmp_path / "new", "--master-key-file", key)


def test_nothing_is_overwritten(stored, tmp_path):
    file = back_up(stored.folder)
    with pytest.raises(Conflict, match="exists"):
        back_up(stored.folder)
    with pytest.raises(Conflict, match="holds data"):
        restore(file, stored.folder)
    with pytest.raises(Conflict, match="holds a vault"):
        restore(file, tmp_path / "new", database_url=f"sqlite:///{stored.folder}/sketchvault.db")
    assert command("verify", "--data-dir", stored.folder).exit_code == 0


def test_a_vault_that_was_only_migrated_takes_a_restore_once_it_is_stopped(stored, tmp_path, database_url):
    file, key = back_up(stored.folder), stored.folder / "master.key"
    settings = Settings(data_dir=tmp_path / "new", database_url=database_url, master_key_file=key)
    with Vault(settings), pytest.raises(Conflict, match="Stop it"):
        backups.restore(settings, file)
    assert backups.restore(settings, file)[1].faults == []
    assert not (tmp_path / "new" / "master.key").exists()


@pytest.mark.parametrize("member", ["manifest.json", "tables/charges.jsonl", "sketches/", None])
def test_a_changed_or_cut_backup_is_refused_and_leaves_room_for_a_good_one(stored, tmp_path, member):
    good, changed = back_up(stored.folder), io.BytesIO()
    with zipfile.ZipFile(good) as source, zipfile.ZipFile(changed, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name) + (b" " if member and name.startswith(member) else b""))
    (bad := tmp_path / "bad.zip").write_bytes(changed.getvalue() if member else good.read_bytes()[:-200])
    with pytest.raises(Corrupt, match="Use another copy"):
        restore(bad, tmp_path / "new")
    restore(good, tmp_path / "new")


def test_a_missing_file_is_named_and_the_rest_is_still_saved(stored, tmp_path):
    (lost := next((stored.folder / "sketches").iterdir())).unlink()
    result = command("backup", tmp_path / "b.zip", "--with-master-key", "--data-dir", stored.folder)
    assert (result.exit_code, lost.name in result.stderr) == (1, True)
    assert command("restore", tmp_path / "b.zip", "--data-dir", tmp_path / "new").exit_code == 1
    assert len(list((tmp_path / "new" / "sketches").iterdir())) == 3


def test_reconciling_spends_again_what_a_restore_gave_back(stored, tmp_path, database_url):
    export, new = tmp_path / "ledger.jsonl", tmp_path / "new"
    with reopened(stored.folder, stored.tokens) as service:
        leaver = service.new_analyst("bo")
        before, file = budget(service), back_up(stored.folder)
        private = ok(service.analyst.sketch(formula=OLS, size=100, epsilon=0.7), 201)
        ok(service.analyst.sketch(formula=OLS, size=140), 201)
        ok(service.custodian.delete(f"/v1/keys/{leaver.token.split('_')[1]}"))
        service.set_policy(**POLICY)
        after = budget(service)
        export.write_text(service.custodian.get("/v1/ledger/export").text)
    restore(file, new, database_url=database_url)
    with reopened(new, stored.tokens, database_url=database_url) as service:
        assert budget(service) == before != after
        for source, told in (("-", "charged: 2. Keys revoked: 1."), (export, "charged: 0. Keys revoked: 0.")):
            arguments = "reconcile", source, "--data-dir", new
            output = command(*arguments, database_url=database_url, input=export.read_bytes()).stdout
            assert told in output
            assert "policy 'survey', by cus" in output
            assert budget(service) == after
        problem(service.http.get("/v1/me", headers={"Authorization": f"Bearer {leaver.token}"}), 401)
        problem(service.analyst.sketch(formula=OLS, size=100, epsilon=0.1), 403, "budget_exhausted")
        assert ok(service.analyst.sketch(formula=OLS, size=100, epsilon=0.7))["sha256"] == private["sha256"]
        assert budget(service) == after
        assert verify(service.vault).faults == []


def test_a_reconciled_survey_and_chosen_size_are_not_charged_again(stored, tmp_path):
    request = {"formula": "lwage ~ age", "where": "educ > 10"}
    export, new = tmp_path / "ledger.jsonl", tmp_path / "new"
    with reopened(stored.folder, stored.tokens) as service:
        service.set_policy(
            **POLICY, exposure={"total": math.hypot(budget(service)["exposure"]["spent"], 0.1)}
        )
        file = back_up(stored.folder)
        sketch, after = ok(service.analyst.sketch(**request), 201), budget(service)
        assert "half of what is left" in " ".join(sketch["warnings"])
        export.write_text(service.custodian.get("/v1/ledger/export").text)
    restore(file, new)
    assert "charged: 2." in command("reconcile", export, "--data-dir", new).stdout
    with reopened(new, stored.tokens) as service:
        assert ok(service.analyst.sketch(**request), 201)["sha256"] == sketch["sha256"]
        assert budget(service) == after
        assert verify(service.vault, regenerate_all=True).faults == []


def test_only_a_whole_unchanged_export_of_this_vault_is_reconciled(stored, tmp_path):
    with reopened(stored.folder, stored.tokens) as service:
        whole, filtered, table = (
            service.custodian.get(f"/v1/ledger/export?{query}").text
            for query in ("", "event=release", "format=csv")
        )
    with in_process(tmp_path / "other") as other:
        foreign = other.custodian.get("/v1/ledger/export").text
    for text, error, words in [
        (whole.replace('"0.3"', '"0.1"'), Corrupt, "has been changed"),
        (filtered, InvalidInput, "lacks entry 1"),
        (table, InvalidInput, "not a ledger export"),
        (whole[:-20], InvalidInput, "cut short"),
        (foreign, InvalidInput, "another vault"),
        ("", InvalidInput, "empty"),
    ]:
        (tmp_path / "export").write_text(text)
        with pytest.raises(error, match=words):
            command("reconcile", tmp_path / "export", "--data-dir", stored.folder)
