"""One master's time as the leader of a state directory. docs/state.md describes its files.

The lock alone cannot keep two masters apart: a frozen master keeps it, and on a network file system
it can lapse while its holder runs. So each term has a folder, and the leader makes every change to
the directory by a rename into or out of that folder. Its successor begins by removing the folder.
From then on the file system itself refuses whatever the old leader tries, wherever it was stopped.
"""

import contextlib
import errno
import fcntl
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NoReturn

from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.rpc import TermId

LOCK, INCOMING, SYSTEMS = "lock", "incoming", "systems"
_FOLDER = re.compile(r"term-(\d+)-([0-9a-f]{16})")


def _raise(error: Unavailable) -> NoReturn:
    raise error


class Term:
    """A term is one master's right to change a state directory and to command its workers."""

    def __init__(self, folder: Path, id: TermId) -> None:
        """Get one from `begin` or `take_over`."""
        self.root, self.folder, self.id = folder.parent, folder, id
        # Called, from any thread, on finding that a later term has begun. It must not return.
        self.on_lost: Callable[[Unavailable], NoReturn] = _raise
        self._locks = contextlib.ExitStack()

    @classmethod
    def begin(cls, root: Path) -> "Term | None":
        """Begin the next term, or return None if another master holds the lock."""
        with usable(root), contextlib.ExitStack() as cleanup:
            # The kernel releases the lock however the process ends.
            lock = cleanup.enter_context((root / LOCK).open("ab"))
            if not try_lock(lock, fcntl.LOCK_EX):
                return None
            id = _next_id(latest(root))
            try:
                term = cls._claim(root, id)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                # A master must start on a full disk, or nobody could drop a system to make room.
                # With no folder of its own it has only the lock, and so is never taken over from.
                term = cls(root / INCOMING, id)
            if term:
                term._locks.push(cleanup.pop_all())
                term._end_earlier_terms()
            return term

    @classmethod
    def take_over(cls, predecessor: Path) -> "Term | None":
        """End a term whose master still holds the lock. Return None if another did so first."""
        with usable(predecessor.parent):
            if term := cls._claim(predecessor.parent, _next_id(predecessor)):
                try:
                    term.hold(LOCK)
                except (OSError, Unavailable):
                    shutil.rmtree(term.folder, ignore_errors=True)
                    raise
                term._end_earlier_terms()
            return term

    @classmethod
    def _claim(cls, root: Path, id: TermId) -> "Term | None":
        folder = root / f"term-{id.number}-{id.directory}"
        try:
            # Of several masters that try this at once, only one succeeds.
            folder.mkdir(mode=0o700)
        except FileExistsError:
            return None
        if latest(root) != folder:
            shutil.rmtree(folder, ignore_errors=True)
            return None
        return cls(folder, id)

    def _end_earlier_terms(self) -> None:
        for folder in _folders(self.root):
            if _id_of(folder).number <= self.id.number and folder != self.folder:
                self.delete(folder)

    @property
    def can_be_ended(self) -> bool:
        """True unless it began on a full disk, with no folder that a successor could remove."""
        return self.folder.name != INCOMING

    def close(self) -> None:
        """Let the next master lead. The folder stays, since its name has the term's number."""
        self._locks.close()

    def require(self) -> None:
        """Return only if no later term has begun."""
        if not os.path.exists(self.folder):
            self._find_successor()

    def renew(self) -> None:
        """Like `require`, but this also gets past the caches of a network file system."""
        with self._guarded():
            os.utime(self.folder)

    def hold(self, name: str) -> BinaryIO:
        """Put a new file of this name in the directory, and keep it locked for the whole term."""
        with self._guarded():
            draft = self._unused_path()
            file = self._locks.enter_context(draft.open("wb", buffering=0))
            fcntl.flock(file, fcntl.LOCK_EX)
            draft.replace(self.root / name)
        return file

    def create(self, path: Path) -> BinaryIO:
        """Create a file, and return it open for writing."""
        with self._guarded(), contextlib.ExitStack() as cleanup:
            draft = self._unused_path()
            file = cleanup.enter_context(draft.open("xb"))
            cleanup.callback(draft.unlink)
            draft.replace(path)
            cleanup.pop_all()
        return file

    def mkdir(self, path: Path) -> None:
        with self._guarded():
            draft = self._unused_path()
            draft.mkdir()
            draft.rename(path)

    def move(self, source: Path, target: Path) -> None:
        """Rename a file or folder. If the master dies halfway, the source is lost."""
        with self._guarded():
            halfway = source.rename(self._unused_path())
            try:
                halfway.replace(target)
            except OSError:
                halfway.rename(source)
                raise

    def delete(self, path: Path, once_gone: Callable[[], None] = lambda: None) -> None:
        """Remove a file or a folder, if it exists. It vanishes whole, and is then taken apart."""
        try:
            with self._guarded():
                taken = path.rename(self._unused_path())
        except FileNotFoundError:
            if os.path.lexists(path):
                raise
            return
        once_gone()
        if taken.is_dir():
            shutil.rmtree(taken, ignore_errors=True)
        else:
            taken.unlink(missing_ok=True)

    def _unused_path(self) -> Path:
        return self.folder / secrets.token_hex(8)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Tell the end of the term from a fault of the disk."""
        try:
            yield
        except OSError:
            self._find_successor()
            raise

    def _find_successor(self) -> None:
        with contextlib.suppress(OSError):
            if (last := latest(self.root)) and _id_of(last).number > self.id.number:
                self.on_lost(
                    Unavailable(f"another master has taken over the state directory {self.root}")
                )


def latest(root: Path) -> Path | None:
    """Return the folder of the term that began last."""
    return next(reversed(_folders(root)), None)


def try_lock(file: BinaryIO, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextlib.contextmanager
def usable(root: Path) -> Iterator[None]:
    """Report a failure to set the state directory up as the user's to mend."""
    try:
        yield
    except OSError as error:
        raise InvalidInput(f"cannot use the state directory {root}: {error.strerror}") from None


def _folders(root: Path) -> list[Path]:
    found = (path for path in root.iterdir() if _FOLDER.fullmatch(path.name))
    return sorted(found, key=lambda folder: (_id_of(folder).number, folder.name))


def _id_of(folder: Path) -> TermId:
    _, number, directory = folder.name.split("-")
    return TermId(directory, int(number))


def _next_id(predecessor: Path | None) -> TermId:
    """The first term gives the directory a random name, and all later ones keep that."""
    directory, number = _id_of(predecessor) if predecessor else (secrets.token_hex(8), 0)
    return TermId(directory, number + 1)
