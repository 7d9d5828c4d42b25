"""`jaxsurv fit`."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxsurv as js
from jaxsurv._cli import files, messages

if TYPE_CHECKING:
    import pandas as pd

    from jaxsurv._fit.result import Fit

_EPILOG = """\
responses:
  Interval(left, right)        the event came in (left, right]; an empty right is still event-free
  CurrentStatus(time, event)   at time, the event had (1) or had not (0) happened
  Surv(time, event)            the event came at time (1), or had not come by then (0)
  Add entry=COLUMN for left truncation, and origin=COLUMN or origin='2020-01-01' for dates.
  Add cutoff=COLUMN for right truncation; or, to CurrentStatus, sensitivity=0.95, specificity=0.9.

terms:
  age + arm   a * b   C(stage, ref=1)   log(dose)   s(bmi)   s(bmi, df=6)   index(u1, u2)
  strata(site)   varying(arm)   1 (no covariates)
  `a name with spaces` (put the formula in single quotes)
  After a ';', terms for a further parameter:  ...; scale ~ arm   ...; cured ~ arm + age

examples:
  jaxsurv fit example:mice "CurrentStatus(time, event) ~ germ_free" --model additive --se bootstrap
  jaxsurv fit visits.xlsx "Interval(left, right) ~ arm + s(age)" --report fit.html --save a.jaxsurv
"""
_LAWS = ("exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz")
_FAMILIES = ("additive", "cox", "odds", "probit", "cauchy", *_LAWS, "aft")
_MODELS = (*_FAMILIES, "linear")
_METHODS = ("simple", "efficient", "plugin", "mle")


def _method(text: str) -> str:
    if text not in _METHODS:
        raise ValueError(text)
    return text


def _rule(text: str) -> str:
    if text not in ("always", "rows"):
        raise ValueError(text)
    return text


def _latency(text: str) -> str:
    if text not in _FAMILIES:
        raise ValueError(text)
    return text


def _times(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _choice(plain: tuple[str, ...], sized: dict[str, tuple[str, Callable]]) -> Callable:
    """An argument type for NAME or NAME:VALUE. It gives the name and the value, or None."""
    forms = ", ".join([*plain, *(f"{name}:{shown}" for name, (shown, _) in sized.items())])

    def parse(text: str) -> tuple[str, Any]:
        name, colon, value = text.partition(":")
        try:
            if colon or name not in plain:
                return name, sized[name][1](value)
        except (KeyError, ValueError):
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {forms}") from None
        return name, None

    return parse


def _size(text: str) -> int | str:
    return text if text == "bic" else int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.usage = "%(prog)s FILE FORMULA [--model M] [--baseline B] [--se S] [options]"
    add = parser.add_argument
    add("file", metavar="FILE", help=files.FILE_HELP)
    add("formula", metavar="FORMULA", help="response ~ terms; see below")
    methods = "|".join(_METHODS), _method
    links: dict[str, tuple[str, Callable]] = {"additive": ("always|rows", _rule)}
    links |= dict.fromkeys(("odds-rate", "exponential-power"), ("G", float))
    add(
        "--model",
        type=_choice(
            _MODELS, {**links, "linear": methods, "aft": methods, "cure": ("MODEL", _latency)}
        ),
        default="cox",
        metavar="M",
        help="cox (the default), additive, additive:rows, odds, probit, cauchy, odds-rate:G, "
        f"exponential-power:G, {', '.join(_LAWS)}, aft; cure:MODEL for a cured share; or for "
        "current-status data linear or aft, with :simple, "
        ":efficient, :plugin or :mle",
    )
    sizes: dict[str, tuple[str, Callable]] = {
        "spline": ("DF|bic", _size),
        "piecewise": ("PIECES|bic", _size),
        "knots": ("T1,T2", _times),
        "constant": ("PIECES|bic", _size),
        "cuts": ("T1,T2", _times),
    }
    add(
        "--baseline",
        type=_choice(("auto", "spline", "piecewise", "constant", "step"), sizes),
        default="auto",
        metavar="B",
        help="spline (the default, self-tuned) or spline:DF; "
        "piecewise, piecewise:PIECES or knots:T1,T2,...; "
        "for a hazard that is constant in pieces, constant, constant:PIECES or cuts:T1,T2,...; "
        "or step, the nonparametric estimate. DF or PIECES may be bic, to choose it",
    )
    named = ("auto", "information", "sandwich", "profile", "bootstrap", "jackknife", "none")
    add(
        "--se",
        type=_choice(named, {"bootstrap": ("DRAWS", int), "jackknife": ("BLOCKS", int)}),
        default="auto",
        metavar="S",
        help="information (the default), sandwich (the default with --cluster), profile, bootstrap "
        "or bootstrap:DRAWS, jackknife or jackknife:BLOCKS, or none",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the resampling (default: 0)")
    add("--weights", metavar="COLUMN", help="frequencies")
    add("--cluster", metavar="COLUMN", help="groups whose rows may be dependent")
    add("--missing", choices=("error", "drop"), default="error", help="for rows with a gap")
    add("--subject", metavar="COLUMN", help="identifies subjects, if a row is one period of one")
    add("--since", metavar="COLUMN", help="the time from which such a row's covariates hold")
    add(
        "--visits",
        nargs=2,
        metavar=("TIME", "RESULT"),
        help="a row is one visit of a --subject, with a test's result: they become the columns "
        "left, right and first_visit. With --since, a row is a period that ends at the visit",
    )
    add(
        "--contradictions",
        choices=("error", "first", "last", "drop"),
        default="error",
        help="with --visits, for a subject who tests negative after a positive test",
    )
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    plot_file = files.output_file(".png", ".pdf", ".svg")
    add("--plot", type=plot_file, metavar="F", help="save the curves as .png, .pdf or .svg")
    page = files.output_file(".html", ".htm")
    add("--report", type=page, metavar="F", help="save the summary, curves and checks as .html")
    add("--save", type=files.output_file(), metavar="F", help="save the fit, for 'jaxsurv predict'")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show resampling's progress bar (default: in a terminal)",
    )
    files.add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    for output in (arguments.save, arguments.plot, arguments.report):
        files.check_not_input(output, arguments.file)
    table = files.read(arguments, _columns(arguments))
    passed = ("weights", "cluster", "missing", "seed", "subject", "since", "progress")
    options = {name: getattr(arguments, name) for name in passed} | _objects(arguments)
    with files.by_line(table) as frame:
        if arguments.visits:
            frame, options["since"] = _from_visits(arguments, frame)
        fit = js.fit(arguments.formula, frame, **options)
    if arguments.save:
        fit.save(arguments.save)
        messages.report(f"saved {arguments.save}")
    if arguments.json:
        print(json.dumps(_as_json(fit), indent=2, allow_nan=False))
    else:
        print(fit.summary())
    if arguments.plot:
        sys.stdout.flush()
        _save_plot(fit, arguments.plot)
        messages.report(f"saved {arguments.plot}")
    if arguments.report:
        sys.stdout.flush()
        fit.report(arguments.report)
        messages.report(f"saved {arguments.report}")
    return 0 if fit.converged else 3


def _from_visits(
    arguments: argparse.Namespace, frame: "pd.DataFrame"
) -> tuple["pd.DataFrame", str]:
    """The periods of follow-up, and the column that says when each begins."""
    from jaxsurv._formulas.visits import labelled_intervals

    if arguments.subject is None:
        raise ValueError("--visits needs --subject, the column that identifies subjects.")
    since, (time, result) = arguments.since or "(since)", arguments.visits
    rules = arguments.contradictions, arguments.missing
    return labelled_intervals(frame, arguments.subject, time, result, *rules, since), since


def _columns(arguments: argparse.Namespace) -> tuple[str, ...] | None:
    """The columns that the fit reads; None for all."""
    from jaxsurv._formulas.parsing import has_dot, parse
    from jaxsurv._formulas.sample import response_of
    from jaxsurv._formulas.visits import ADDED

    if has_dot(arguments.formula):
        return None
    parsed = parse(arguments.formula)
    named = (arguments.weights, arguments.cluster, arguments.subject, arguments.since)
    columns = *response_of(parsed).columns, *parsed.columns, *parsed.grouping, *filter(None, named)
    if arguments.visits:
        return *(name for name in columns if name not in ADDED), *arguments.visits
    return columns


def _objects(arguments: argparse.Namespace) -> dict[str, Any]:
    makers: dict[str, Callable] = {
        "additive": lambda valid: js.Additive(valid),
        "odds-rate": lambda g: js.OddsRate(g),
        "exponential-power": lambda g: js.ExponentialPower(g),
        "linear": lambda method: js.LinearRegression(method),
        "aft": lambda method: js.LinearRegression(method, log_time=True),
        "spline": lambda df: js.Spline(df),
        "piecewise": lambda pieces: js.PiecewiseLinear(pieces),
        "knots": lambda knots: js.PiecewiseLinear(knots=knots),
        "constant": lambda pieces: js.PiecewiseConstant(pieces),
        "cuts": lambda knots: js.PiecewiseConstant(knots=knots),
        "cure": lambda latency: js.Cure(latency),
        "bootstrap": lambda draws: js.Bootstrap(draws),
        "jackknife": lambda blocks: js.Jackknife(blocks),
    }
    options = {}
    for option in ("model", "baseline", "se"):
        name, value = getattr(arguments, option)
        options[option] = makers[name](value) if value is not None else name
    return options | ({"se": None} if options["se"] == "none" else {})


def _as_json(fit: "Fit") -> dict[str, Any]:
    """JSON has no infinity and no NaN, so a figure that does not exist is null."""

    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    estimates = fit._estimates
    errors = estimates.errors
    constants = {
        name: {column: number(value) for column, value in row.items()}
        for name, row in fit.parameters.iterrows()
    }
    return {
        "formula": estimates.encoder.formula,
        "model": estimates.title,
        "n": fit.n,
        "dropped": len(fit._record.rows.dropped),
        "coef": {name: number(value) for name, value in fit.coef.items()},
        "se": {name: number(value) for name, value in fit.se.items()},
        **({"parameters": constants} if constants else {}),
        "se_method": errors and errors.method,
        "failed_refits": errors and errors.failed,
        "loglik": number(fit.loglik),
        "converged": fit.converged,
        "status": fit.status.name.lower(),
        "notes": estimates.notes,
        "warnings": estimates.warnings,
    }


def _save_plot(fit: "Fit", path: Path) -> None:
    import matplotlib
    import numpy as np

    matplotlib.use("Agg")
    files.save_figure(np.ravel(fit.plot())[0].figure, path)
