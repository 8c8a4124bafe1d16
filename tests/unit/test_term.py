"""What keeps two masters apart in one state directory."""

import errno
import sys
from pathlib import Path

import numpy as np
import pytest

from polylin_common.errors import InvalidInput, StorageError, Unavailable
from polylin_master.leading.pulse import Heart, Pulse
from polylin_master.leading.term import Term, latest
from polylin_master.systems.store import Store


def contents(root):
    return {path: path.read_bytes() for path in root.glob("systems/*/*")}


def stored(store):
    entry = store.begin(0)
    entry.write("matrix", np.eye(3))
    entry.write("order", np.arange(3), "old")
    entry.commit({"plan": "old"}, ["old"])
    return entry


def replan(store, entry):
    entry.write("order", np.arange(4), "new")
    entry.commit({"plan": "new"}, ["new"])


CHANGES = {
    "add": lambda store, entry: stored(store),
    "replan": replan,
    "lease": lambda store, entry: entry.lease(),
    "drop": lambda store, entry: entry.remove(),
}


def test_terms_count_up_and_only_one_master_has_the_lock(tmp_path):
    first = Term.begin(tmp_path)
    assert Term.begin(tmp_path) is None
    first.close()
    second = Term.begin(tmp_path)
    assert second.id.follows(first.id) and not first.id.follows(second.id)
    assert (first.id.number, second.id.number, latest(tmp_path)) == (1, 2, second.folder)


def test_only_one_standby_takes_over_from_a_silent_leader(tmp_path):
    silent = Term.begin(tmp_path)
    second = Term.take_over(silent.folder)
    assert Term.take_over(silent.folder) is None
    silent.close()
    assert Term.begin(tmp_path) is None
    third = Term.take_over(second.folder)
    # This standby has been frozen through both takeovers.
    assert Term.take_over(silent.folder) is None
    third.require()
    with pytest.raises(Unavailable, match="taken over"):
        second.require()


@pytest.mark.parametrize("change", CHANGES)
def test_a_master_that_is_replaced_at_any_line_changes_nothing_more(tmp_path, change):
    def replaced_at(line):
        """Return False if the change has fewer lines."""
        (root := tmp_path / str(line)).mkdir()
        store = Store(Term.begin(root), durable=False)
        entry, seen, found = stored(store), [], []

        def trace(frame, event, _):
            if event == "line":
                seen.append(frame.f_lineno)
            if len(seen) > line and not found:
                successor = Store(Term.take_over(store.term.folder), durable=False)
                for each in successor.entries():
                    each.read_record()
                    each.verify()
                    each.sweep()
                found.append({p: v for p, v in contents(root).items() if p.suffix != ".new"})
            return trace if Path(frame.f_code.co_filename).stem in ("store", "term") else None

        sys.settrace(trace)
        try:
            CHANGES[change](store, entry)
        except (Unavailable, StorageError):
            assert found
        finally:
            sys.settrace(None)
        if found:
            assert {p: v for p, v in contents(root).items() if p.suffix != ".new"} == found[0]
            assert not list((root / "incoming").iterdir())
        return bool(found)

    lines = next(line for line in range(10_000) if not replaced_at(line))
    assert lines > 10


def fill_disk(monkeypatch):
    def refusing(real):
        def call(path, *arguments, **options):
            if not path.exists():
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(path, *arguments, **options)

        return call

    for name in ("mkdir", "open"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))


@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_master_starts_on_a_full_disk(tmp_path, monkeypatch, earlier_release):
    first = Term.begin(tmp_path)
    stored(Store(first))
    first.close()
    if earlier_release:
        first.folder.rmdir()
    fill_disk(monkeypatch)
    second = Term.begin(tmp_path)
    Heart(second)
    (entry,) = Store(second).entries()
    entry.remove()
    assert not list(tmp_path.glob("*/*")) and not Pulse.read(tmp_path).locked


def test_a_takeover_that_finds_no_room_leaves_the_leader_alone(tmp_path, monkeypatch):
    leader, mkdir = Term.begin(tmp_path), Path.mkdir
    fill_disk(monkeypatch)
    monkeypatch.setattr(Path, "mkdir", mkdir)
    with pytest.raises(InvalidInput, match="No space"):
        Term.take_over(leader.folder)
    assert latest(tmp_path) == leader.folder


def test_a_missing_folder_is_a_fault_of_the_disk_and_no_takeover(tmp_path):
    entry = stored(Store(term := Term.begin(tmp_path)))
    term.folder.rmdir()
    term.require()
    with pytest.raises(StorageError):
        entry.remove()
