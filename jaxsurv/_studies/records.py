"""The replicates that a study has finished."""

import dataclasses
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

    def layout(self) -> tuple:
        return self.parameters, {name: column.shape[1:] for name, column in self.columns.items()}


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
