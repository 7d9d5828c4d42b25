"""The stored form of a study: a NumPy `.npz` archive of plain arrays, with a JSON header."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv._archives import check_unpacked, replacing
from jaxsurv._studies.records import OUTPUT, Chunk, Record, library_versions
from jaxsurv._studies.scenarios import Scenario, label_of

FORMAT = "jaxsurv study"
VERSION = 1

_REQUIRED = {"estimate", "se", "converged", "failed"}


@dataclasses.dataclass(eq=False)
class Archive:
    """A study's settings, and its records by the identity of their scenario."""

    seed: int
    precision: str
    names: tuple[str, ...] | None = None
    records: dict[str, Record] = dataclasses.field(default_factory=dict)


def locate(path: str | os.PathLike) -> Path:
    """The file that `path` means: an existing folder stands for `study.npz` within it."""
    path = Path(path).expanduser().resolve()
    return path / "study.npz" if path.is_dir() else path


def write(path: Path, archive: Archive) -> None:
    """Replace the file in one step, so that a kill leaves either the old or the new contents."""
    arrays: dict[str, np.ndarray] = {}
    scenarios = []
    for i, record in enumerate(record for record in archive.records.values() if record.chunks):
        chunk = record.whole()
        arrays[f"{i}.replicate"] = chunk.numbers
        arrays |= {f"{i}.{j}": column for j, column in enumerate(chunk.columns.values())}
        scenarios.append(
            {
                "labels": dict(record.scenario.labels),
                "fingerprint": record.provenance,
                "versions": record.versions,
                "parameters": chunk.parameters,
                "columns": list(chunk.columns),
            }
        )
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": library_versions(),
        "seed": archive.seed,
        "precision": archive.precision,
        "names": archive.names,
        "scenarios": scenarios,
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read(path: Path) -> Archive:
    """Read a file that `write` made. Nothing in it is executed."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as packed:
                check_unpacked(packed, os.fstat(file.fileno()).st_size)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= VERSION:
                    return _decode(header, arrays)
        except (
            ArithmeticError,
            AttributeError,
            EOFError,
            LookupError,
            MemoryError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
            zipfile.BadZipFile,
        ) as error:
            raise ValueError(
                f"{path} is not a study's checkpoint, or is damaged or cut short ({error}). "
                "It has been left as it is: choose another path, or delete it to start again."
            ) from error
    raise ValueError(
        f"{path} was written by a newer release ({header.get('written_by')}) in format "
        f"{header['version']}; this one reads up to format {VERSION}. Upgrade jaxsurv."
    )


def _decode(header: dict[str, Any], arrays: np.lib.npyio.NpzFile) -> Archive:
    names = None if header["names"] is None else tuple(header["names"])
    archive = Archive(int(header["seed"]), header["precision"], names)
    for i, entry in enumerate(header["scenarios"]):
        labels = {name: label_of(label) for name, label in entry["labels"].items()}
        numbers, parameters = arrays[f"{i}.replicate"], tuple(entry["parameters"])
        columns = {name: arrays[f"{i}.{j}"] for j, name in enumerate(entry["columns"])}
        # Items of no bytes would let a small file hold a huge array.
        if numbers.ndim != 1 or numbers.dtype.kind not in "iu":
            raise ValueError("the replicates are not numbered")
        if any(column.itemsize == 0 for column in columns.values()):
            raise ValueError("a column holds no numbers")
        if not columns.keys() >= _REQUIRED or len(np.unique(numbers)) != len(numbers):
            raise ValueError("a column is absent, or a replicate is there twice")
        for name, column in columns.items():
            rest = column.shape[1:] if name.startswith(OUTPUT) else (len(parameters),)
            if column.shape != (len(numbers), *rest):
                raise ValueError(f"{name!r} has the wrong shape")
        scenario = Scenario(labels, labels)
        chunks = [Chunk(numbers, parameters, columns)]
        archive.records[scenario.identity] = Record(
            scenario, dict(entry["fingerprint"]), chunks, entry["versions"]
        )
    return archive
