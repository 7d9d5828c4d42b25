"""Pordeli, Lu, Burke and Song: additive hazards with a single index, for current-status data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsurv._engine.inference import delta_method
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.linear import Linear
from jaxsurv._studies.run import monte_carlo
from jaxsurv.simulate import exponential, inspect_once, uniform

if TYPE_CHECKING:
    from jaxsurv._studies.study import Study
    from jaxsurv.designs._report import Comparison, Reproduction

__all__ = ["COEF", "DIRECTION", "simulate"]

COEF = (0.5, -1.0)
DIRECTION = (2 / 6**0.5, -1 / 6**0.5, -1 / 6**0.5)
_REPLICATES = 500

_SAMPLE_SIZES = (400, 800)
_COLUMNS = ("x1", "x2", "x3")
# This holds 97% of the index's values.
_INDEX = np.linspace(-4.75, 4.75, 39)
_TIMES = np.linspace(0.1, 1.2, 45)

# The paper's headings are swapped: these are its first and third columns.
_TABLE = """
    n   parameter mean  sd
    400 b1         .804  .043
    400 b2        -.409  .062
    400 b3        -.419  .063
    400 a1         .396 1.361
    400 a2        -.910  .888
    800 b1         .813  .025
    800 b2        -.410  .038
    800 b3        -.408  .036
    800 a1         .439  .885
    800 a2        -.897  .555
"""


def simulate(key: PRNGKeyArray, n: int) -> Data:
    """Current-status rows with the hazard `7 + 0.5 v1 - v2 + 5 sin(b'x)`.

    `b = (2, -1, -1)/sqrt(6)`; `x1`, `x2` and `x3` are U(-4, 4), `v1` is U(-0.5, 0.5) and `v2` is
    -0.5 or 0.5. The inspection time is exponential with the rate 4, conditional on `[0.1, 1.2]`.

    Example:
        >>> import jax
        >>> import jaxsurv as js
        >>> data = jax.jit(js.designs.pordeli.simulate, static_argnums=1)(jax.random.key(0), 400)
        >>> sorted(data.covariates)
        ['v1', 'v2', 'x1', 'x2', 'x3']
    """
    subjects, inspections = jax.random.split(key)
    shares = uniform(subjects, (6, n))
    covariates = dict(zip(_COLUMNS, 8 * shares[:3] - 4, strict=True))
    v1, v2 = shares[3] - 0.5, (shares[4] < 0.5) - 0.5
    event_time = -jnp.log(shares[5]) / (7 + COEF[0] * v1 + COEF[1] * v2 + _psi(covariates))
    time = exponential(inspections, n, 4.0, low=0.1, high=1.2)
    return inspect_once(event_time, time, covariates=covariates | {"v1": v1, "v2": v2})


def _psi(covariates: dict[str, Array]) -> Array:
    return 5 * jnp.sin(sum(b * covariates[x] for b, x in zip(DIRECTION, _COLUMNS, strict=True)))


def _replicate(key: PRNGKeyArray, n: int) -> dict[str, Any]:
    data = simulate(key, n)
    solution = Model("additive", terms=[Linear("v1", "v2"), Index(*_COLUMNS)]).fit(data)
    params, fitted = solution.params, solution.fitted

    def targets(params: dict[str, Any]) -> tuple[Array, Array]:
        coefficients = jnp.concatenate([params["index"]["direction"], params["coef"]])
        return coefficients, fitted.effect(params, "index", _INDEX)

    (estimate, psi), (se, psi_se) = delta_method(solution, targets)
    origin = fitted.transformed(params, _TIMES, dict.fromkeys(data.covariates, 0.0))[0]
    # A fitted curve has a mean of zero in the sample, so its target does too.
    centred = 5 * np.sin(_INDEX) - _psi(data.covariates).mean()
    return {
        "estimate": estimate,
        "se": se,
        "converged": solution.converged,
        "psi": psi,
        "baseline": origin - _TIMES * fitted.effect(params, "index", jnp.zeros(1)),
        "cosine": estimate[:3] @ np.array(DIRECTION),
        "covered": jnp.mean(jnp.isfinite(psi_se) & (abs(psi - centred) <= 1.96 * psi_se)),
    }


def _index_table(study: Study) -> Comparison:
    from jaxsurv.designs._report import Comparison

    runs = study.results.query("parameter == 'b1'")
    usable = ~runs["failed"]
    measures = runs.assign(
        found=usable & (runs["cosine"] >= np.cos(np.radians(20))),
        band_coverage=runs["covered"].where(usable),
    ).groupby("n")[["found", "band_coverage"]]
    table = measures.mean().join(measures.sem().add_suffix("_mcse")).reset_index()
    note = (
        "'found' is the share of all replicates with a direction within 20 degrees of the truth. "
        "'band_coverage' is that of the pointwise 95% band for psi, averaged over [-4.75, 4.75]."
    )
    return Comparison("The index, for which the paper gives no figures", table, note)


def _reproduce(replicates: int, *, seed: int, progress: bool | None) -> Reproduction:
    from jaxsurv.designs._report import Reproduction, compare, read_published, summarise_curve

    names, scenarios = ["b1", "b2", "b3", "a1", "a2"], {"n": _SAMPLE_SIZES}
    study = monte_carlo(_replicate, replicates, seed, scenarios, names=names, progress=progress)
    table = compare(
        "Table 1",
        study.summary(DIRECTION + COEF),
        read_published(_TABLE),
        on=["n", "parameter"],
        also=["se", "coverage"],
        note="Default settings: no starting direction, and the smoothness of psi from the data.",
    )
    truths = {
        "psi": ("psi", "index", _INDEX, 5 * np.sin(_INDEX)),
        "baseline": ("cumulative baseline hazard", "time", _TIMES, 7 * _TIMES),
    }
    curves = [
        summarise_curve(f"{title}, n = {n}", label, x, truth, study.output(name, n=n))
        for name, (title, label, x, truth) in truths.items()
        for n in _SAMPLE_SIZES
    ]
    title = "Pordeli, Lu, Burke and Song: single-index additive hazards, current-status data"
    return Reproduction(title, replicates, [table, _index_table(study)], curves)
