"""Whether a checkpoint belongs to the study that is about to add to it."""

import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from jaxsurv._studies.checkpoint import Archive
from jaxsurv._studies.fingerprint import Fingerprint, count_differing
from jaxsurv._studies.program import Job
from jaxsurv._studies.records import Chunk, Record, join, library_versions
from jaxsurv._studies.scenarios import Scenario, describe

Run = Callable[[Job, np.ndarray], Iterable[Chunk]]

_RERUNS = 32


def provenance(job: Job) -> dict[str, str]:
    """What a checkpoint keeps of a job: its fingerprint, and which labels are the values."""
    stamp = job.fingerprint
    notes = {"program": stamp.program, "circumstances": stamp.circumstances}
    for name, value in job.scenario.values.items():
        known = name in job.traced or _is_plain(value)
        notes[f"scenario {name}"] = f"constant:{describe(value)}" if known else "object"
    return notes


def _is_plain(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def check_resumable(
    path: Path,
    stored: Archive,
    wanted: Archive,
    jobs: Sequence[Job],
    make_job: Callable[[Scenario], Job],
    run: Run,
) -> None:
    """Raise a `ValueError` that says what changed in any stored scenario, asked for or not."""
    for setting in ("seed", "precision"):
        if (old := getattr(stored, setting)) != (new := getattr(wanted, setting)):
            _refuse(path, f"the {setting} was {old} and is now {new}")
    asked = {job.scenario.identity: job for job in jobs}
    unchecked = []
    for identity, record in stored.records.items():
        job = asked.get(identity)
        if job is None and (scenario := _recover(record, jobs)) is not None:
            try:
                job = make_job(scenario)
            except Exception as error:
                _refuse(path, f"the replicate function cannot run ({identity}) now: {error!r}")
        if job is None:
            unchecked.append(identity)
        elif change := _change(record, job, stored.precision, run):
            where = f" in the scenario {identity}" if identity else ""
            _refuse(path, f"the replicate function{where} {change}")
    if unchecked:
        warnings.warn(
            f"{path} holds scenarios whose values are objects that it cannot store, so they were "
            f"not checked against this replicate function: {'; '.join(unchecked[:5])}. Include "
            "them in scenarios to check them.",
            stacklevel=3,
        )


def _recover(record: Record, jobs: Sequence[Job]) -> Scenario | None:
    """A stored scenario's values: its labels where those are values, or else this call's."""
    traced: Collection[str] = {name for job in jobs for name in job.traced}
    given = {
        (name, describe(job.scenario.labels[name])): value
        for job in jobs
        for name, value in job.scenario.values.items()
    }
    values = {}
    for name, label in record.scenario.labels.items():
        note = record.provenance.get(f"scenario {name}")
        # The first release made no note of traced values.
        unnoted = note is None and name in traced and not isinstance(label, str)
        if unnoted or note == f"constant:{describe(label)}":
            values[name] = label
        elif (name, describe(label)) in given:
            values[name] = given[name, describe(label)]
        else:
            return None
    return Scenario(values, record.scenario.labels)


def _change(record: Record, job: Job, precision: str, run: Run) -> str | None:
    notes = record.provenance
    stamp = Fingerprint(notes.get("program", ""), notes.get("circumstances", ""), False)
    if job.fingerprint.proves(stamp):
        return None
    if job.fingerprint.contradicts(stamp):
        return "is not the same: its code, a value that it reads or a setting of JAX has changed"
    before = record.whole()
    numbers = before.numbers[:_RERUNS]
    after = join(list(run(job, numbers)))
    if before.layout() != after.layout():
        return "returns other parameters or outputs"
    upgraded = record.versions != library_versions()
    differing = count_differing(before, after, precision, 1e-2 if upgraded else 1e-5)
    # In another release, rounding may tip a fit to another mode.
    if differing <= (len(numbers) // 8 if upgraded else 0):
        return None
    change = f"now gives other results for {differing} of the first {len(numbers)} replicates"
    if upgraded:
        change += f"; it ran with {record.versions}, and now with {library_versions()}"
    return change


def _refuse(path: Path, reason: str) -> NoReturn:
    raise ValueError(
        f"Cannot resume from {path}: {reason}. The checkpoint has been left as it is. "
        "Undo the change, or give another path to start a new study."
    )
