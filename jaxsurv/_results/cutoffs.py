"""Curves given an event by the last cutoff, which is all that right-truncated rows identify."""

from collections.abc import Iterator

import numpy as np

from jaxsurv._engine.solution import Solution, Status
from jaxsurv._formulas.encoder import Encoder
from jaxsurv._models.fitted import Fitted
from jaxsurv._results.bands import Uncertain
from jaxsurv._results.spans import within
from jaxsurv._text import SHOWN, label


def log_survival(both: Uncertain) -> Uncertain:
    """log{(S(t) - S(c)) / (1 - S(c))}, from log S at some times t and then at the last cutoff c."""
    return _at_times(both) + _log_share(_to_cutoff(both)) - _log_share(_at_cutoff(both))


def hazard(rate: Uncertain, both: Uncertain) -> Uncertain:
    """That curve's hazard, `rate / (1 - S(c) / S(t))`; infinite from the last cutoff on."""
    log_rate = rate.map(lambda x: np.log(np.maximum(x, 1e-300)), lambda x: 1 / np.fmax(x, 1e-300))
    return (log_rate - _log_share(_to_cutoff(both))).map(np.exp, np.exp)


def _at_times(both: Uncertain) -> Uncertain:
    return both.linear(lambda x: x[..., :-1])


def _at_cutoff(both: Uncertain) -> Uncertain:
    return both.linear(lambda x: x[..., -1:])


def _to_cutoff(both: Uncertain) -> Uncertain:
    return _at_cutoff(both) - _at_times(both)


def _log_share(log_s: Uncertain) -> Uncertain:
    """log(1 - S)."""
    return log_s.map(
        lambda x: np.log(-np.expm1(np.minimum(x, 0))),
        lambda x: np.where(x < 0, -1 / np.expm1(-x), 0),
    )


def unlinked(solution: Solution) -> Iterator[str]:
    """Under truncation a step curve may have no maximum (Xiao and Hudgens, 2019)."""
    if not solution.fitted._has_own_bands and solution.status == Status.NUISANCE_DIVERGES:
        yield (
            "The step curve gives some rows no chance of having been sampled: between their entry "
            "and cutoff lies no event of the other rows, so nothing links the two sets. Do not "
            "trust it. Leave out the earliest or latest rows, or use baseline='spline'."
        )


def notes(encoder: Encoder, fitted: Fitted) -> Iterator[str]:
    last = fitted._last_cutoff
    if last is not None and (codes := np.flatnonzero(np.isfinite(last))).size:
        each = [label(last[code]) + within(encoder, [code]) for code in codes[:SHOWN]]
        yield (
            "Without a parametric law, the rows cannot tell how many events come after the last "
            f"cutoff, {', or '.join(each)}{', and so on' * (len(codes) > SHOWN)}. So curves are "
            "conditional on an event by then. For the whole curve, assume a law such as 'weibull'."
        )
        if encoder.coef_names:
            yield (
                "The size of each effect rests on that unseen share too, which only the baseline's "
                "smoothness fixes. If more subjects are event-free at the last cutoff than the fit "
                "assumes, the true effects are larger. Tests of no effect hold either way."
            )
