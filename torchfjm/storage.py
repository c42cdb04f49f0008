"""Writing a file so that it is either whole or untouched, and saying why if it cannot be."""

import errno
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchfjm.errors import InputError

REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another place.",
    errno.EDQUOT: "Free some space, or choose another place.",
}


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn the system's refusal of anything inside into an `InputError` about `place`."""
    try:
        yield
    except OSError as error:
        raise cannot_write(place, error) from error


def cannot_write(place: Path, error: OSError) -> InputError:
    """The error to raise for `error`, with its cause and a remedy."""
    remedy = REMEDIES.get(error.errno or 0, "Choose a place that you can write to.")
    return InputError(f"Cannot write {place}: {error.strerror or error}. {remedy}")


def exists(path: Path) -> bool:
    """Whether an output is there already. Even asking fails in a folder that is closed to us."""
    with writing(path):
        return _is_there(path)


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, before any work. It leaves nothing."""
    with writing(folder):
        nearest = next(x for x in (folder, *folder.parents) if _is_there(x) or x.is_symlink())
        # Permissions alone would not tell of a full disk, or of a server that has its own rules.
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write, which takes the place of `path` if no error follows."""
    with writing(path):
        # Threads share a process id, and so may processes on the nodes of a cluster.
        temporary = path.parent / f".{secrets.token_hex(4)}.{path.name}"
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _is_there(path: Path) -> bool:
    """From Python 3.14, `Path.exists` hides every error, such as that of a name too long."""
    try:
        path.stat()
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            raise
        return False
    return True
