"""Whether two runs, in other processes or at other times, are runs of one program.

The evidence is the digest of what was traced. It cannot see into a callback, and another release
or machine may trace the same code a little differently; then replicates are run again instead.
"""

import functools
import hashlib
import importlib.metadata
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv._studies.records import OUTPUT, Chunk, library_versions


class Fingerprint(NamedTuple):
    """The digest of a scenario's program, and of the circumstances in which it was traced."""

    program: str
    circumstances: str
    calls_python: bool

    def proves(self, other: "Fingerprint") -> bool:
        return self.program == other.program and not self.calls_python

    def contradicts(self, other: "Fingerprint") -> bool:
        return self.program != other.program and self.circumstances == other.circumstances


@functools.cache
def platform() -> str:
    """The libraries and processors, which may change a program that nobody has edited."""
    versions = [importlib.metadata.version(name) for name in ("numpy", "scipy", "equinox")]
    # NumPy's last digits, and so a program's constants, depend on the CPU's instructions.
    instructions = np.show_config(mode="dicts").get("SIMD Extensions")
    device = jax.local_devices()[0].device_kind
    return f"{library_versions()} {_own_source()} {versions} {instructions} {device}"


def _own_source() -> str:
    """A digest of this library, which may differ between checkouts of one version."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def count_differing(before: Chunk, after: Chunk, precision: str, tolerance: float) -> int:
    """How many of the first replicates moved by over `tolerance` times the SD of replicates."""
    tolerance = 0.05 if precision == "float32" else tolerance
    count = len(after.numbers)
    failed = before.columns["failed"]
    differing = np.zeros(count, bool)
    for name, column in before.columns.items():
        # The numbers of a failed fit need not be reproducible.
        junk = failed & (name != "failed")
        if name.startswith(OUTPUT):
            junk = failed.any(axis=1).reshape(-1, *[1] * (column.ndim - 1))
        junk = np.broadcast_to(junk, column.shape)
        sample = np.ma.masked_invalid(np.where(junk[:256], np.nan, column[:256].astype(float)))
        spread = np.ma.filled(sample.std(axis=0), 0.0)
        old, new = column[:count].astype(float), after.columns[name].astype(float)
        same = np.isclose(new, old, tolerance / 100, tolerance * spread + 1e-300, equal_nan=True)
        differing |= ~(same | junk[:count]).reshape(count, -1).all(axis=1)
    return int(differing.sum())
