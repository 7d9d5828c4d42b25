"""`jaxsurv predict`."""

import argparse
import math
import sys
from contextlib import nullcontext

import jaxsurv as js
from jaxsurv._cli import files

_EPILOG = """\
Each line has the row of FILE (from 0), the time or probability, the estimate and its interval.

examples:
  jaxsurv predict fit.jaxsurv patients.csv --times 1,2,5
  jaxsurv predict fit.jaxsurv patients.csv --quantiles 0.5
"""
_QUANTITIES = ("survival", "cumulative-hazard", "hazard", "restricted-mean", "incidence")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.usage = "%(prog)s SAVED FILE (--times T1,T2,... | --quantiles P1,P2,...) [options]"
    add = parser.add_argument
    add("saved", metavar="SAVED", help="a fit, from 'jaxsurv fit --save' or Fit.save")
    about = f"the covariates, if the fit has any: {files.FILE_HELP}"
    add("file", metavar="FILE", nargs="?", help=about)
    at = parser.add_mutually_exclusive_group(required=True)
    at.add_argument("--times", type=_numbers, metavar="T1,T2,...", help="when to predict")
    at.add_argument(
        "--quantiles",
        type=_numbers,
        metavar="P1,P2,...",
        help="predict the times by which these shares have had the event; 0.5 is the median",
    )
    add(
        "--quantity", choices=_QUANTITIES, default="survival", help="at --times (default: survival)"
    )
    add("--given", type=float, metavar="T", help="condition on being event-free at this time")
    add("--subject", metavar="COLUMN", help="identifies paths, if a row is one period of one")
    add("--since", metavar="COLUMN", help="the time from which such a row's covariates hold")
    add("--level", type=float, default=0.95, metavar="L", help="of the intervals (default: 0.95)")
    add("--json", action="store_true", help="print a JSON list of objects in place of CSV")
    files.add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from jaxsurv._formulas.text_columns import text_labels

    fit = js.load(arguments.saved)
    columns, text = fit._estimates.encoder.columns, text_labels(fit._estimates.encoder)
    if columns and arguments.file is None:
        raise ValueError(f"This fit needs a FILE with the columns {', '.join(map(repr, columns))}.")
    path = {"subject": arguments.subject, "since": arguments.since}
    columns = *columns, *filter(None, path.values())
    table = None if arguments.file is None else files.read(arguments, columns, text)
    quantity = "quantile" if arguments.quantiles else arguments.quantity.replace("-", "_")
    at = arguments.quantiles or arguments.times
    if quantity == "incidence":
        if any(path.values()):
            raise ValueError(
                "An incidence takes fixed covariates. Leave out --subject and --since."
            )
        path = {}
    options = {"given": arguments.given, "level": arguments.level} | path
    with nullcontext() if table is None else files.by_line(table) as frame:
        result = getattr(fit, quantity)(at, frame, **options)
    if frame is not None and arguments.subject is None:
        result["row"] = frame.index.get_indexer(result["row"])
    if arguments.json:
        print(result.to_json(orient="records", double_precision=15))
    else:
        result.to_csv(sys.stdout, index=False, lineterminator="\n")
    return 0


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if any(map(math.isnan, numbers)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers, such as 1,2.5,5")
    return numbers
