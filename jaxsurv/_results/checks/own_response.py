"""Mistakes in a user's own response, found by handing it curves that are made up."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv._compile.direct import alone, start_of
from jaxsurv._engine.parameters import constrain
from jaxsurv._engine.solution import Solution
from jaxsurv._errors import DataError
from jaxsurv._formulas.rows import Rows
from jaxsurv._likelihood.sample import Sample
from jaxsurv._models.model import Model
from jaxsurv._models.responses.base import ENTRY, PRESENT, Response, Row, called
from jaxsurv._models.responses.declarations import (
    MadeUpCurve,
    curves_of,
    entry_method,
    log_sampled,
    times_in,
)
from jaxsurv._numerics.quadrature import Rule, integrating_by

_SHARES = np.linspace(0, 1, 4)  # of the second curve, in mixtures of two
_TRIED = 64  # rows or units


def check_response(rows: Rows, model: Model, sample: Sample) -> None:
    """Raises if a unit's padding counts, or if a chance of being sampled is above 1."""
    if (response := model.response) is None:
        return
    name, has_padding = type(response).__name__, sample.units is not None and sample.width is None
    if not has_padding and not (sample.reads.selects and model._frailty):
        return
    places, seen = _some(sample)
    loglik, _, sampled = alone(_under_exponential, response, seen, _typical_time(rows))
    if (bad := np.asarray(sampled) > 1e-9).any() and model._frailty:
        raise DataError(
            f"{name}.log_sampled is above 0 in {_named(rows, places[bad])}. It must be the "
            "logarithm of a chance: check its sign, and that the logarithm is taken."
        )
    if not has_padding:
        return
    wider = alone(_under_exponential, response, _some(sample, 1)[1], _typical_time(rows))[0]
    if (bad := ~np.isclose(loglik, wider, rtol=1e-8, equal_nan=True)).any():
        raise DataError(
            f"{name}.loglik changes with the padding of a unit, as in that of "
            f"{_named(rows, places[bad][:1])}. Use rows['present'] in every sum over the rows."
        )


def unconditioned_entry(rows: Rows, model: Model, solution: Solution) -> Iterator[str]:
    """Whether a response declares a late entry, and its likelihood is that of a row seen from 0.

    Such a likelihood holds each curve's survival as a whole factor.
    """
    if (response := model.response) is None:
        return
    column = ENTRY if entry_method(response) else getattr(response, "entry", None)
    if not isinstance(column, str):
        return
    places, seen = _some(solution._problem.likelihood.sample)  # type: ignore[attr-defined]
    if column not in seen:
        if column in rows.table.names:
            yield (
                f"{type(response).__name__}.entry names the column {column!r}, which the class "
                "does not read, so the estimates take no account of late entry. Add it to "
                "`columns`, return it from a method entry(row), and condition loglik on it."
            )
        return
    powers = alone(_under_exponential, response, seen, _typical_time(rows))[1]
    late = (seen[column].reshape(len(places), -1) > 0).all(axis=1) & np.isfinite(powers)
    if late.any() and np.allclose(powers[late], np.maximum(np.round(powers[late]), 1)):
        yield (
            f"{type(response).__name__} declares an entry, but its loglik does not seem to be "
            "conditional on it, so the estimates take no account of late entry. Subtract each "
            "curve's log_survival at the entry."
        )


def _some(sample: Sample, spare: int = 0) -> tuple[np.ndarray, Row]:
    """The places of some rows or units, and their columns; with `spare` more rows of padding."""
    if (units := sample.units) is None:
        places = np.linspace(0, sample.size - 1, _TRIED).astype(int)
        return places, {name: x[places] for name, x in sample.seen.items()}
    real = np.flatnonzero(units.sizes)
    chosen = real[np.linspace(0, real.size - 1, _TRIED).astype(int)]
    width = max(int(units.sizes[chosen].max()), min(int(units.sizes.max()), 4))
    members, present = units.padded(chosen, width + spare)  # type: ignore[arg-type]
    seen = {name: x[members] for name, x in sample.seen.items()}
    return np.asarray(members[:, 0]), seen | {PRESENT: present.astype(float)}


def _under_exponential(response: Response, rows: Row, unit: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood; its slope as every log S moves by a constant; and `log_sampled`."""
    further = _first_values(response)

    def one(row: Row) -> tuple[Array, Array, Array]:
        def curves(level: Array) -> list[MadeUpCurve]:
            def formula(time: Array, _: int | None) -> tuple[Array, Array]:
                return level - time / unit, 0 * time - jnp.log(unit)

            names = curves_of(response) or [None]
            return [MadeUpCurve(times_in(response, row, name), formula, set()) for name in names]

        def loglik(level: Array) -> Array:
            return called(response.loglik, row, *curves(level), **further)

        zero = jnp.zeros(())
        value, slope = jax.jvp(loglik, (zero,), (zero + 1,))
        return value, slope, log_sampled(response, row, curves(zero), further)

    with integrating_by(Rule(6, 8)):
        return jax.vmap(one)(rows)


def conditions_under_frailty(rows: Rows, model: Model, solution: Solution) -> Iterator[str]:
    """Whether a response divides by a chance of being sampled, and has not declared it.

    A probability is linear in a mixture of curves, and a conditional one is a ratio of two such.
    """
    if (response := model.response) is None or model._frailty is None:
        return
    sample = solution._problem.likelihood.sample  # type: ignore[attr-defined]
    if sample.units is not None or len(solution.fitted.each) > 1:
        return
    chances = alone(_chances_of_mixtures, response, sample.seen, _typical_time(rows))
    with np.errstate(all="ignore"):
        first, second, third = _SHARES[1:, None] / (chances[1:] - chances[0])
        is_ratio = np.abs(first - 2 * second + third) < 1e-5 * np.abs(second)
        divided = is_ratio & (np.abs(third - first) > 1e-3 * np.abs(second))
    if divided.any() and is_ratio[np.abs(chances[-1] / chances[0] - 1) > 1e-3].all():
        yield (
            f"{type(response).__name__}.loglik is conditional on being sampled in "
            f"{rows.table.rows(divided)}, in a way that the class does not declare. The frailty's "
            "law is then taken to hold among those who were sampled, and not in the population. "
            "Define log_sampled, the logarithm of the chance that loglik is divided by."
        )


def _chances_of_mixtures(response: Response, rows: Row, unit: Array) -> Float[Array, "shares n"]:
    """Each row's chance of being sampled and seen so, under mixtures of two exponential laws."""
    further = _first_values(response)

    def chance(row: Row, share: Array) -> Array:
        def formula(time: Array, _: int | None) -> tuple[Array, Array]:
            rates = jnp.array([0.5, 1.5]) / unit
            parts = jnp.stack([1 - share, share]) * jnp.exp(-time[..., None] * rates)
            return jnp.log(parts.sum(axis=-1)), jnp.log(parts @ rates / parts.sum(axis=-1))

        curve = MadeUpCurve(times_in(response, row, None), formula, set())
        declared = log_sampled(response, row, [curve], further)
        return jnp.exp(called(response.loglik, row, curve, **further) + declared)

    with integrating_by(Rule(6, 8)):
        return jax.vmap(jax.vmap(chance, (0, None)), (None, 0))(rows, jnp.asarray(_SHARES))


def _first_values(response: Response) -> dict[str, Array]:
    return {name: jnp.asarray(x, float) for name, x in constrain(start_of(response)).items()}


def _typical_time(rows: Rows) -> np.ndarray:
    return np.nanquantile(rows.times, 0.9)


def _named(rows: Rows, places: np.ndarray) -> str:
    return rows.table.rows(np.isin(np.arange(rows.n), places))
