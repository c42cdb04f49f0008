"""Output of several files, which one command writes at a time and which replaces the old whole.

The folder may hold the user's own files too, so it is the files that are swapped, not the folder.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from torchfjm.errors import InputError
from torchfjm.storage import exists, writing

LOCK = ".torchfjm.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse other commands until the end. The system frees the lock of one that is killed."""
    made = [x for x in (folder, *folder.parents) if not exists(x)]
    lock: FileLock | SoftFileLock = FileLock(folder / LOCK, timeout=0, thread_local=False)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            try:
                lock.acquire()
            except NotImplementedError:  # as on Lustre without its flock option
                (lock := SoftFileLock(folder / LOCK, timeout=0, thread_local=False)).acquire()
        except Timeout:
            raise InputError(
                f"Another command is writing to {folder}. Wait for it, or choose another --output. "
                f"If there is none, delete {LOCK} there."
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for each in made:  # a command that wrote nothing leaves nothing
                each.rmdir()


@dataclass(frozen=True)
class Output:
    """The files that one kind of command keeps in a folder."""

    folder: Path
    kind: str
    names: Sequence[str]
    """All that it can write. They are removed in this order, and arrive in the reverse."""

    @property
    def incoming(self) -> Path:
        """Where new files wait until all are written."""
        return self.folder / f".incoming-{self.kind}"

    @property
    def present(self) -> list[str]:
        return [name for name in self.names if exists(self.folder / name)]

    @contextmanager
    def locked(self) -> Iterator[None]:
        with locked(self.folder):
            self._finish_swap()
            yield

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A folder to write in, whose files replace all the old if no error follows. Lock first."""
        remove(self.incoming)
        try:
            with writing(self.folder):
                self.incoming.mkdir()
            yield self.incoming
            self.swap_in()
        finally:
            remove(self.incoming)

    def swap_in(self) -> None:
        with writing(self.folder):
            self.incoming.rename(self.incoming.with_suffix(".whole"))
        self._finish_swap()

    def remove(self) -> None:
        for name in self.names:
            remove(self.folder / name)

    def _finish_swap(self) -> None:
        """All the old go before any new comes. The name says how far a killed command had got."""
        whole, moving = (self.incoming.with_suffix(x) for x in (".whole", ".moving"))
        with writing(self.folder):
            if whole.exists():
                self.remove()
                whole.rename(moving)
            if moving.exists():
                for name in (x for x in reversed(self.names) if (moving / x).exists()):
                    (moving / name).replace(self.folder / name)
                remove(moving)


def remove(path: Path) -> None:
    with writing(path.parent):
        is_tree = path.is_dir() and not path.is_symlink()
        shutil.rmtree(path) if is_tree else path.unlink(missing_ok=True)
