"""The replicates that a study has finished."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv import __version__
from jaxsurv._studies.scenarios import Scenario

Parameter = int | str

# The columns of a replicate's further outputs start with this.
OUTPUT = "output:"


class Chunk(NamedTuple):
    """Replicates of one scenario. Every column has one row for each of `numbers`."""

    numbers: np.ndarray
    parameters: tuple[Parameter, ...]
    columns: dict[str, np.ndarray]

    def take(self, rows: np.ndarray | slice) -> "Chunk":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Chunk(self.numbers[rows], self.parameters, columns)

    def named(self, names: Sequence[str] | None) -> "Chunk":
        """With a user's names for the estimates; an error unless it is certain which is which.

        JAX sorts a dict's keys, so the order in which they arrive may not be the one written.
        """
        if names is None:
            return self
        own = list(map(str, self.parameters))
        if len(names) != len(own):
            raise ValueError(f"There are {len(names)} names for {len(own)} estimates.")
        numbered = all(isinstance(parameter, int) for parameter in self.parameters)
        if set(names) == set(own) and not numbered:
            order = [own.index(name) for name in names]
            columns = {
                name: column if name.startswith(OUTPUT) else column[:, order]
                for name, column in self.columns.items()
            }
            return Chunk(self.numbers, tuple(names), columns)
        misplaced = any(name in own and name != key for name, key in zip(names, own, strict=True))
        if not numbered and (misplaced or _may_have_been_sorted(own)):
            raise ValueError(
                f"names is {list(names)}, but the estimate is a dict with the entries {own}, and "
                "JAX does not keep a dict's order. Leave out names, and give the replicate's dict "
                "the keys that you want; or return the estimates as one array."
            )
        return self._replace(parameters=tuple(names))

    def layout(self) -> tuple:
        return self.parameters, {name: column.shape[1:] for name, column in self.columns.items()}


def _may_have_been_sorted(parameters: list[str]) -> bool:
    """Whether the keys of any of the dicts, which may be nested, are in the order of JAX."""
    paths = [re.sub(r"\[[\d,]+\]$", "", parameter).split(".") for parameter in parameters]
    dicts: dict[tuple[str, ...], dict[str, None]] = {}
    for path in paths:
        for depth, key in enumerate(path):
            dicts.setdefault(tuple(path[:depth]), {})[key] = None
    # Keys that were not text were sorted in some other way.
    return any(
        len(keys) > 1 and (list(keys) == sorted(keys) or not all(k[:1].isalpha() for k in keys))
        for keys in dicts.values()
    )


def join(chunks: Sequence[Chunk]) -> Chunk:
    """One chunk, in order of replicate."""
    if len(chunks) == 1 and (chunks[0].numbers[:-1] < chunks[0].numbers[1:]).all():
        return chunks[0]
    numbers = np.concatenate([chunk.numbers for chunk in chunks])
    order = np.argsort(numbers, kind="stable")
    columns = {
        name: np.concatenate([chunk.columns[name] for chunk in chunks])[order]
        for name in chunks[0].columns
    }
    return Chunk(numbers[order], chunks[0].parameters, columns)


def library_versions() -> str:
    return f"jaxsurv {__version__}, JAX {jax.__version__}"


@dataclasses.dataclass(eq=False)
class Record:
    """A scenario's results so far, with notes on the program and libraries that made them."""

    scenario: Scenario
    provenance: dict[str, str]
    chunks: list[Chunk] = dataclasses.field(default_factory=list)
    versions: str = dataclasses.field(default_factory=library_versions)

    def whole(self) -> Chunk:
        self.chunks = [join(self.chunks)]
        return self.chunks[0]

    def missing(self, replicates: int) -> np.ndarray:
        wanted = np.ones(replicates, bool)
        for chunk in self.chunks:
            wanted[chunk.numbers[chunk.numbers < replicates]] = False
        return np.flatnonzero(wanted)
