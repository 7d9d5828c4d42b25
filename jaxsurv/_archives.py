"""Writing files in one step, and opening the ZIP archives of saved fits and checkpoints."""

import os
import secrets
import stat
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# Windows cannot replace a file while another process, such as a virus scanner, has it open.
_WAITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)


def write_file(path: str | os.PathLike, content: str | bytes) -> None:
    """Write an export, with text as UTF-8. If that fails, an older file of the name is kept."""
    path = Path(path).expanduser()
    content = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with replacing(path) if _can_replace(path) else path.open("wb") as file:
        file.write(content)


def _can_replace(path: Path) -> bool:
    """Not a device or a pipe, nor a file that is read-only or lies in a folder that is."""
    if not path.exists():
        return True
    is_plain = path.is_file() and path.parent.as_posix() not in ("/dev", "/dev/fd")
    return is_plain and os.access(path, os.W_OK) and os.access(path.resolve().parent, os.W_OK)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file in one step, so that a crash leaves the old contents or the new.

    An existing file keeps its mode, and a link still leads to it.
    """
    given, path = path, path.resolve()
    kept = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if kept is None else 0o600)

    try:
        with open(temporary, "xb", opener=create) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if kept is not None:
            temporary.chmod(kept)
        _replace(temporary, path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(given)) from error  # not the temporary name
    finally:
        temporary.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    for seconds in _WAITS:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(seconds)
    source.replace(target)


def check_unpacked(archive: zipfile.ZipFile, size: int) -> None:
    """Refuse, before reading any of it, an archive that holds more than its `size` in bytes."""
    entries = archive.infolist()
    total = sum(max(entry.file_size, entry.compress_size) for entry in entries)
    if total > size or any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
        raise ValueError(f"it is compressed or too large: {size:,} bytes would unpack to {total:,}")
