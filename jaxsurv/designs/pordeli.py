"""Pordeli, Lu, Burke and Song: additive hazards with a single index, for current-status data.

The paper is "Estimation in partially linear single-index additive hazards models with current
status data". It bears no date or venue, and cites work up to 2013.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsurv._engine.uncertainty import uncertainty
from jaxsurv._models.data import Data
from jaxsurv._models.model import Model
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.linear import Linear
from jaxsurv._studies.run import monte_carlo
from jaxsurv.designs._sieve import sieve_model
from jaxsurv.simulate import exponential, inspect_once, uniform

if TYPE_CHECKING:
    from jaxsurv._studies.study import Study
    from jaxsurv.designs._report import Comparison, Reproduction

__all__ = ["COEF", "DIRECTION", "published_model", "simulate"]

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


def published_model() -> Model:
    """The paper's estimator: unpenalised cubic splines, on 6 knots in time and 8 in the index.

    The ends count as knots, as in Lu and Song (2015), whose sieve this is. So there are 8 and 10
    B-splines.

    Example:
        >>> import jaxsurv as js
        >>> js.designs.pordeli.published_model().terms[1].df
        10
    """
    return sieve_model(8, [Linear("v1", "v2"), Index(*_COLUMNS, df=10)])


def _estimators() -> dict[str, Model]:
    default = Model("additive", terms=[Linear("v1", "v2"), Index(*_COLUMNS)])
    return {"paper": published_model(), "default": default}


def _psi(covariates: dict[str, Array]) -> Array:
    return 5 * jnp.sin(sum(b * covariates[x] for b, x in zip(DIRECTION, _COLUMNS, strict=True)))


def _replicate(key: PRNGKeyArray, n: int, model: Model) -> dict[str, Any]:
    data = simulate(key, n)
    solution = model.fit(data)
    params, fitted = solution.params, solution.fitted
    law = uncertainty(solution)
    estimate, se = (jnp.concatenate([x["index"]["direction"], x["coef"]]) for x in (params, law.se))
    # The curve is linear in its parameters, so it takes their root to its own.
    psi, root = (fitted.effect(x, "index", _INDEX) for x in (params, law.root))
    has_band = jnp.isfinite(law.se["index"]["curve"]).all()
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
        "covered": has_band * ((psi - centred) ** 2 <= 1.96**2 * (root**2).sum(0)).mean(),
    }


def _index_table(studies: dict[str, Study]) -> Comparison:
    import pandas as pd

    from jaxsurv.designs._report import Comparison

    runs = pd.concat(study.results.assign(estimator=name) for name, study in studies.items())
    runs = runs.query("parameter == 'b1'").reset_index()
    usable = ~runs["failed"]
    measures = runs.assign(
        found=usable & (runs["cosine"] >= np.cos(np.radians(20))),
        band_coverage=runs["covered"].where(usable),
    ).groupby(["estimator", "n"], sort=False)[["found", "band_coverage"]]
    table = measures.mean().join(measures.sem().add_suffix("_mcse")).reset_index()
    note = (
        "'found' is the share of all replicates with a direction within 20 degrees of the truth. "
        "'band_coverage' is that of the pointwise 95% band for psi, averaged over [-4.75, 4.75]."
    )
    return Comparison("The index, for which the paper gives no figures", table, note)


def _reproduce(replicates: int, *, seed: int, progress: bool | None) -> Reproduction:
    import pandas as pd

    from jaxsurv.designs._report import Reproduction, compare, read_published, summarise_curve

    names, scenarios = ["b1", "b2", "b3", "a1", "a2"], {"n": _SAMPLE_SIZES}
    run = functools.partial(monte_carlo, names=names, progress=progress)
    studies = {
        name: run(functools.partial(_replicate, model=model), replicates, seed, scenarios)
        for name, model in _estimators().items()
    }
    published = read_published(_TABLE).query("n in @_SAMPLE_SIZES")
    table = compare(
        "Table 1",
        pd.concat(x.summary(DIRECTION + COEF).assign(estimator=k) for k, x in studies.items()),
        pd.DataFrame({"estimator": list(studies)}).merge(published, how="cross"),
        on=["estimator", "n", "parameter"],
        also=["se", "coverage"],
        note="'paper' has their unpenalised splines, on 6 knots in time and 8 in the index. "
        "'default' takes the smoothness of psi from the data. Both fit the same samples, and "
        "neither is given a starting direction.",
    )
    truths = {
        "psi": ("psi", "index", _INDEX, 5 * np.sin(_INDEX)),
        "baseline": ("Lambda0", "time", _TIMES, 7 * _TIMES),
    }
    n = _SAMPLE_SIZES[-1]
    curves = [
        summarise_curve(f"{title}, {estimator}, n = {n}", label, x, truth, study.output(name, n=n))
        for name, (title, label, x, truth) in truths.items()
        for estimator, study in studies.items()
    ]
    title = "Pordeli, Lu, Burke and Song: single-index additive hazards, current-status data"
    return Reproduction(title, replicates, [table, _index_table(studies)], curves)
