"""The container: an uncompressed ZIP of one JSON document and the bytes of its arrays."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._archives import check_unpacked, replacing
from jaxsurv._errors import DataError

FORMAT = "jaxsurv fit"
VERSION = 1

_DOCUMENT, _ARRAYS = "fit.json", "arrays.bin"
_DTYPES = {"float64": "<f8", "float32": "<f4", "int64": "<i8", "int32": "<i4", "bool": "?"}
_LONGEST_DOCUMENT = 200_000_000
_LONGEST_EMPTY_AXIS = 1_000_000


class Arrays:
    """The arrays of a document, end to end."""

    def __init__(self, content: bytes = b"") -> None:
        self.content, self.pieces, self.size = content, list[bytes](), 0

    def add(self, array: Any) -> dict[str, Any]:
        array = np.asarray(array)
        name = array.dtype.name
        if name not in _DTYPES:
            name = {"f": "float64", "i": "int64", "u": "int64"}.get(array.dtype.kind, name)
        if name not in _DTYPES:
            raise TypeError(f"An array of {name} cannot be saved.")
        self.pieces.append(array.astype(_DTYPES[name]).tobytes())
        entry = {"dtype": name, "shape": list(array.shape), "offset": self.size}
        self.size += len(self.pieces[-1])
        return entry

    def get(self, entry: dict[str, Any]) -> np.ndarray:
        """Together, the arrays of a document cannot be larger than the file."""
        dtype, shape = np.dtype(_DTYPES[entry["dtype"]]), tuple(entry["shape"])
        if not all(type(n) is int and n >= 0 for n in (*shape, entry["offset"])):
            raise ValueError("an array has no valid shape")
        count = math.prod(shape)
        self.size += count * dtype.itemsize
        empty = math.prod(filter(None, shape)) if count == 0 else 0
        if self.size > len(self.content) or empty > _LONGEST_EMPTY_AXIS:
            raise ValueError("the arrays are larger than the file")
        flat = np.frombuffer(self.content, dtype, count, entry["offset"])
        return flat.astype(entry["dtype"]).reshape(shape)


def write(path: Path, document: dict[str, Any], arrays: Arrays) -> None:
    """Replaces the file in one step, so that a crash leaves the old contents or the new."""
    head = {"format": FORMAT, "version": VERSION, "written_by": f"jaxsurv {jaxsurv.__version__}"}
    text = json.dumps(head | document, allow_nan=False, separators=(",", ":"))
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save the fit in.")
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"{str(path)!r} is not a file. Give the fit a file name.")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        archive.writestr(zipfile.ZipInfo(_ARRAYS), b"".join(arrays.pieces))


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Nothing is unpacked, so this takes memory in proportion to the file's own size."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            if size == 0:
                raise ValueError("it is empty")
            with zipfile.ZipFile(file) as archive:
                check_unpacked(archive, size)
                if archive.getinfo(_DOCUMENT).file_size > _LONGEST_DOCUMENT:
                    raise ValueError(f"{_DOCUMENT} is too large")
                document = json.loads(archive.read(_DOCUMENT))
                if document["format"] != FORMAT:
                    raise ValueError("it holds something else")
                version = document["version"]
                if type(version) is not int or version < 1:
                    raise ValueError("it has no version")
                if version <= VERSION:
                    return document, Arrays(archive.read(_ARRAYS))
        except Exception as error:
            raise damaged(path, error) from error
    raise DataError(
        f"{str(path)!r} was saved by a newer release, in version {version} of the format; this "
        f"release reads up to version {VERSION}. Upgrade jaxsurv to load it."
    )


def damaged(path: Path, error: Exception) -> DataError:
    reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
    return DataError(
        f"{str(path)!r} is not a saved fit, or it is damaged or cut short ({reason[:200]!r}). Copy "
        "it again, or fit the model and save it anew."
    )
