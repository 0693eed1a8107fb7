import pytest

from sketchvault.settings import Settings
from sketchvault.storage.store import open_store, sweep


@pytest.fixture
def settings(tmp_path):
    return Settings(data_dir=tmp_path)


def test_a_start_removes_what_a_dead_process_left_and_no_other_file(settings, tmp_path):
    open_store(settings).close()
    (dead := tmp_path / "scratch" / "dead").mkdir()
    for path in (
        dead / "draft",
        dead / "sketches+a.npy.pending",
        *(tmp_path / f"sketches/{k}.npy" for k in "ab"),
    ):
        path.touch()
    open_store(settings).close()
    assert not dead.exists()
    assert [path.name for path in (tmp_path / "sketches").iterdir()] == ["b.npy"]


def test_the_work_of_a_live_process_is_left_alone(settings):
    store = open_store(settings)
    with store.files.workspace() as folder:
        (folder / "draft").touch()
        open_store(settings).close()
        sweep(store)
        assert (folder / "draft").exists()
    store.close()
