import errno
import json
import os

import numpy as np
import psutil
import pytest

from polylin_common.errors import DamagedSystem, DiskFull, InvalidInput, StorageError
from polylin_master.leading.term import Term
from polylin_master.systems.mapping import map_array
from polylin_master.systems.store import MANIFEST, Store


@pytest.mark.parametrize("array", [np.eye(3) * 1j, np.arange(5), np.zeros(0), np.ones((1, 700))])
@pytest.mark.parametrize("copy_on_write", [False, True])
def test_a_mapping_holds_no_descriptor_and_ends_with_its_last_view(tmp_path, array, copy_on_write):
    np.save(path := tmp_path / "a.npy", array)
    view = map_array(path, copy_on_write)[:]
    np.testing.assert_array_equal(view, array, strict=True)
    assert view.flags.writeable == copy_on_write
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
    assert str(path) in [each.path for each in psutil.Process().memory_maps()]
    del view
    assert str(path) not in [each.path for each in psutil.Process().memory_maps()]


class Crash(BaseException):
    pass


def stored(store, record):
    entry = store.begin(0)
    entry.write("matrix", np.eye(3))
    entry.commit(record)
    return entry


@pytest.mark.parametrize("survive", range(5))
def test_a_crash_at_any_flush_leaves_a_system_whole_or_absent(tmp_path, monkeypatch, survive):
    store, flushed = Store(Term.begin(tmp_path)), []

    def flush(descriptor):
        if len(flushed) == survive:
            raise Crash
        flushed.append(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", flush)
        try:
            acknowledged = bool(stored(store, {"name": "a"}))
        except Crash:
            acknowledged = False
    store.term.close()
    # The array, the manifest, their folder, and the folder's parent.
    assert acknowledged == (survive == 4)
    entries = Store(Term.begin(tmp_path)).entries()
    assert len(entries) == (survive >= 3)
    for entry in entries:
        assert entry.read_record() == {"name": "a"}
        entry.verify()
        np.testing.assert_array_equal(entry.arrays()["matrix"], np.eye(3))
    assert not list((tmp_path / "incoming").iterdir())


@pytest.mark.parametrize("name", ["matrix.npy", MANIFEST])
@pytest.mark.parametrize("harm", [lambda b: b[:-9], lambda b: b.replace(b"a", b"b"), lambda b: b""])
def test_damage_is_found_and_named(tmp_path, name, harm):
    entry = stored(Store(Term.begin(tmp_path)), {"name": "a"})
    path = entry.folder / name
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(DamagedSystem, match=name):
        entry.read_record()
        entry.verify()


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    entry = stored(Store(Term.begin(tmp_path)), {"name": "a"})
    path = entry.folder / MANIFEST
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    with pytest.raises(DamagedSystem, match="format 99"):
        entry.read_record()
    assert entry.claimed_name() == "a"


def test_only_the_masters_own_leftovers_are_swept(tmp_path):
    (tmp_path / "incoming" / "photos").mkdir(parents=True)
    Store(Term.begin(tmp_path))
    assert (tmp_path / "incoming" / "photos").exists()


def test_an_upload_larger_than_the_disk_is_refused_at_once(tmp_path):
    with pytest.raises(DiskFull, match="free"):
        Store(Term.begin(tmp_path)).begin(1 << 60)


def test_an_array_name_never_becomes_a_path(tmp_path):
    with pytest.raises(InvalidInput):
        Store(Term.begin(tmp_path)).begin(0).write("../matrix", np.eye(2))


def test_a_new_plan_whose_last_flush_fails_loses_nothing(tmp_path, monkeypatch):
    store = Store(Term.begin(tmp_path))
    entry = stored(store, {"name": "a"})
    entry.write("order", np.arange(3), "new")

    def flush(path):
        if path == entry.folder:
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(store, "flush", flush)
    with pytest.raises(StorageError):
        entry.commit({"name": "a", "plan": "new"}, ["new"])
    entry.sweep()
    (found,) = store.entries()
    assert found.read_record()["plan"] == "new"
    found.verify()
