"""`Study`: the results of `monte_carlo`."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsurv._archives import write_file
from jaxsurv._studies.checkpoint import Archive, locate, read, write
from jaxsurv._studies.performance import MEASURES, Truth, confidence_limits, measure, true_values
from jaxsurv._studies.records import OUTPUT, Chunk, Record
from jaxsurv._studies.scenarios import Scenario, describe, label_of, replicate_key

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# A scenario's key or an output that has one of these names gets a prefix in the tables.
_TAKEN = {
    *("replicate", "parameter", "estimate", "t_df", "lower", "upper", "converged", "truth", "used"),
    *MEASURES,
    *(f"{name}_mcse" for name in MEASURES),
}
_PRINTED = ("truth", "bias", "sd", "se", "rmse", "coverage", "failed", "used")


class Study:
    """The results of `monte_carlo`, in NumPy and pandas.

    A replicate has *failed* for a parameter if it did not converge, or if the estimate, the
    standard error or the limits are unusable. It stays in `results`, and is counted in `summary`
    but left out of the other measures.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> def replicate(key):
        ...     return {"estimate": {"centre": jax.random.normal(key)}, "se": {"centre": 1.0}}
        >>> study = js.monte_carlo(replicate, replicates=100)
        >>> list(study.results)
        ['replicate', 'parameter', 'estimate', 'se', 'converged', 'failed']
        >>> study.summary(truth=0)[["parameter", "se", "failed", "used"]]
          parameter   se  failed  used
        0    centre  1.0       0   100
    """

    def __init__(self, _archive: Archive) -> None:
        self._archive = _archive
        self._records = list(_archive.records.values())
        keys = dict.fromkeys(name for record in self._records for name in record.scenario.labels)
        self._keys = {name: f"scenario_{name}" if name in _TAKEN else name for name in keys}

    def __repr__(self) -> str:
        failed = np.concatenate([chunk.columns["failed"].any(axis=1) for _, chunk in self._parts()])
        return (
            f"Study(scenarios={len(self._records)}, replicates={len(failed)} in all, "
            f"failed={failed.sum()}, seed={self._archive.seed})"
        )

    @functools.cached_property
    def results(self) -> pd.DataFrame:
        """One row for each replicate and parameter.

        The columns are the scenario's keys, `replicate`, `parameter`, `estimate`, `se`,
        `converged` and `failed`; then, if the replicates return them, `t_df`, `lower`, `upper` and
        any output that is a single number.
        """
        import pandas as pd

        frames = []
        for _, chunk in self._parts():
            count, size = chunk.columns["estimate"].shape
            table = {
                "replicate": np.repeat(chunk.numbers.astype(np.int64), size),
                "parameter": np.tile(pd.Series(chunk.parameters).to_numpy(), count),
            }
            for name in ("estimate", "se", "converged", "failed", "df", "lower", "upper"):
                if name in chunk.columns:
                    table["t_df" if name == "df" else name] = chunk.columns[name].ravel()
            for name, column in _outputs(chunk).items():
                if column.ndim == 1:
                    taken = name in _TAKEN or name in self._keys
                    table[f"output_{name}" if taken else name] = np.repeat(column, size)
            frames.append(pd.DataFrame(table))
        labels = pd.DataFrame([self._labels(record.scenario) for record in self._records])
        rows = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
        parts = [labels.take(rows).reset_index(drop=True), pd.concat(frames, ignore_index=True)]
        return pd.concat(parts, axis=1)

    def summary(
        self, truth: Truth = None, *, level: float | None = None, null: Truth = 0.0
    ) -> pd.DataFrame:
        """The performance measures of Morris, White and Crowther (2019).

        With `m` usable replicates, the Monte Carlo standard error is `sd / sqrt(m)` for the mean
        and the bias, `sd / sqrt(2 (m - 1))` for the SD, and `sqrt(p (1 - p) / m)` for a share `p`.

        Args:
            truth: The true values: a number, a list in the order of the parameters, or a dict by
                name. If they depend on the scenario, the key that holds them, or a function of
                some of its keys. Without it, the measures that need it are NaN.
            level: The confidence level; by default 0.95. Not for replicates with their own limits.
            null: The value under the null hypothesis, in any of the forms of `truth`. It is
                rejected when it lies outside the interval.

        Returns:
            A row for each scenario and parameter: `truth`, `mean`, `bias`, `sd`, `se` (the mean
            standard error), `rmse`, `coverage`, `rejection`, the counts `failed` and `used`, and
            for each measure `x` its Monte Carlo standard error `x_mcse`.
        """
        import pandas as pd

        return pd.DataFrame([row for _, _, row in self._measure(truth, level, null)])

    def output(
        self, name: str, /, *, include_failed: bool = False, **scenario: object
    ) -> np.ndarray:
        """A further output of the replicates, such as a curve, with one row for each replicate.

        Keywords pick the scenario, as in `study.output("curve", n=400)`. A replicate that failed
        for any parameter is left out, unless `include_failed` is true.
        """
        chunk = self._find(scenario).whole()
        outputs = _outputs(chunk)
        if name not in outputs:
            raise ValueError(f"There is no output {name!r}; the replicates gave {list(outputs)}.")
        return outputs[name][include_failed | ~chunk.columns["failed"].any(axis=1)]

    def key(self, replicate: int, /, **scenario: object) -> PRNGKeyArray:
        """The key that a replicate was given, to run it again alone. Keywords pick the scenario."""
        if not 0 <= replicate < 2**32:
            raise ValueError(f"Replicates are numbered from 0; there is no replicate {replicate}.")
        key_data = self._find(scenario).scenario.key_data(self._archive.seed)
        return replicate_key(key_data, np.uint32(replicate))

    def plot(
        self, truth: Truth = None, *, kind: str = "both", level: float | None = None
    ) -> Figure:
        """Draw each parameter's estimates and coverage, scenario by scenario.

        Args:
            truth: As in `summary`.
            kind: `"estimates"`, `"coverage"` or `"both"`, which draws coverage if there is any.
            level: As in `summary`.
        """
        from jaxsurv._studies.plots import Cell, draw

        if kind not in ("both", "estimates", "coverage"):
            raise ValueError(f"kind must be 'estimates', 'coverage' or 'both', not {kind!r}.")
        cells = []
        for scenario, estimates, row in self._measure(truth, level, 0.0):
            label = ", ".join(f"{name} = {value}" for name, value in scenario.labels.items())
            name = row["parameter"]
            title = name if isinstance(name, str) else f"parameter {name}"
            cells.append(Cell(label, title, estimates, row))
        covered = any(np.isfinite(cell.summary["coverage"]) for cell in cells)
        if kind == "coverage" and not covered:
            raise ValueError("Coverage needs truth, and replicates that return 'se' or limits.")
        kinds = ["estimates", "coverage"][: 1 + covered] if kind == "both" else [kind]
        return draw(cells, kinds, level or 0.95)

    def to_csv(
        self,
        path: str | os.PathLike | None = None,
        truth: Truth = None,
        *,
        table: str = "summary",
        level: float | None = None,
        null: Truth = 0.0,
    ) -> str:
        """The `"summary"` or the `"results"` as CSV, also written to `path` if one is given.

        Text that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        from jaxsurv._studies.export import csv_text

        if table not in ("summary", "results"):
            raise ValueError(f"table must be 'summary' or 'results', not {table!r}.")
        frame = self.results if table == "results" else self.summary(truth, level=level, null=null)
        return _written(csv_text(frame), path)

    def to_latex(
        self,
        path: str | os.PathLike | None = None,
        truth: Truth = None,
        *,
        columns: Sequence[str] | None = None,
        digits: int = 3,
        level: float | None = None,
        null: Truth = 0.0,
    ) -> str:
        """The summary as a `booktabs` table, also written to `path` if one is given.

        Monte Carlo standard errors stand in brackets, and names and labels are escaped. `columns`
        chooses among the summary's measures.
        """
        from jaxsurv._studies.export import summary_latex

        summary = self.summary(truth, level=level, null=null)
        if columns is None:
            offered = _PRINTED if truth is not None else ("mean", *_PRINTED)
            columns = [name for name in offered if summary[name].notna().any()]
        if unknown := [name for name in columns if name not in (*MEASURES, *_PRINTED)]:
            raise ValueError(f"There is no measure {unknown[0]!r}; choose from {MEASURES}.")
        labels = [*self._keys.values(), "parameter"]
        return _written(summary_latex(summary, labels, columns, digits), path)

    def save(self, path: str | os.PathLike) -> None:
        """Write the study as a checkpoint, which `Study.load` reads and `monte_carlo` extends."""
        write(locate(path), self._archive)

    @classmethod
    def load(cls, path: str | os.PathLike) -> Study:
        """Read a checkpoint, finished or not, without its replicate function. No code is run."""
        return cls(read(locate(path)))

    def _parts(self) -> Iterator[tuple[Scenario, Chunk]]:
        for record in self._records:
            chunk = record.whole()
            # A stored scenario that the names do not fit keeps its own.
            with suppress(ValueError):
                chunk = chunk.named(self._archive.names)
            yield record.scenario, chunk

    def _labels(self, scenario: Scenario) -> dict[str, object]:
        return {column: scenario.labels.get(name) for name, column in self._keys.items()}

    def _measure(
        self, truth: Truth, level: float | None, null: Truth
    ) -> Iterator[tuple[Scenario, np.ndarray, dict[str, Any]]]:
        """For each scenario and parameter: the usable estimates, and a row of the summary."""
        for scenario, (_, parameters, columns) in self._parts():
            truths, nulls = (true_values(x, scenario, parameters) for x in (truth, null))
            limits = confidence_limits(columns, level)
            for j, parameter in enumerate(parameters):
                estimate, se, failed = (columns[k][:, j] for k in ("estimate", "se", "failed"))
                lower, upper = (limit[:, j] for limit in limits)
                row = {**self._labels(scenario), "parameter": parameter, "truth": truths[j]}
                row |= measure(estimate, se, lower, upper, failed, truths[j], nulls[j])
                yield scenario, estimate[~failed], row

    def _find(self, wanted: Mapping[str, object]) -> Record:
        def matches(scenario: Scenario, name: str) -> bool:
            known = (scenario.labels, scenario.values) if name in scenario.labels else ()
            return describe(label_of(wanted[name])) in [describe(label_of(x[name])) for x in known]

        found = [r for r in self._records if all(matches(r.scenario, name) for name in wanted)]
        found = [r for r in found if len(r.scenario.labels) == len(wanted)] or found
        if len(found) != 1:
            choices = "; ".join(r.scenario.identity for r in (found or self._records)[:10])
            raise ValueError(
                f"{len(found)} scenarios match {dict(wanted)}. Pick one by keyword from: {choices}."
            )
        return found[0]


def _outputs(chunk: Chunk) -> dict[str, np.ndarray]:
    return {k.removeprefix(OUTPUT): v for k, v in chunk.columns.items() if k.startswith(OUTPUT)}


def _written(text: str, path: str | os.PathLike | None) -> str:
    if path is not None:
        write_file(path, text)
    return text
