"""One page of HTML that needs no other file: the data, the summary, the curves and the checks."""

import base64
import functools
import html
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsurv
from jaxsurv._archives import write_file
from jaxsurv._errors import FitWarning
from jaxsurv._formulas.encoder import FormulaTerm
from jaxsurv._plots import checks, effects, forest, incidence, intervals, survival
from jaxsurv._results.checks import calibration, concordance
from jaxsurv._results.estimates import Estimates
from jaxsurv._results.fitted_data import FittedData
from jaxsurv._results.hypotheses import constancy, logrank
from jaxsurv._results.predictions import groups, steps
from jaxsurv._results.predictions.effects import curved_terms
from jaxsurv._results.predictions.outcomes import Outcomes
from jaxsurv._results.subjects import Subjects
from jaxsurv._results.summary import overview
from jaxsurv._results.summary.tables import escaped, grid, html_table
from jaxsurv._text import printable

_MOST_LEVELS = 6  # of a column that is chosen to group by
_HEAD = """\
<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
h3 { font-size: 1rem; margin: 1.6rem 0 0.2rem; break-after: avoid }
h3 + p { margin-top: 0 }
img { max-width: 100%; display: block }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto }
th, td { padding: 0.15rem 1.1rem 0.15rem 0; vertical-align: top }
th { font-weight: 600 }
thead { border-bottom: 1px solid #888 }
thead th, thead + tbody td { white-space: nowrap }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: 0.4rem 0.8rem }
.about, footer { color: #555 }
footer { margin-top: 2.5rem; border-top: 1px solid #ccc; padding-top: 0.5rem }
</style>"""

# A heading, a sentence on how to read it, and what makes its HTML.
Item = tuple[str, str, Callable[[], str]]


def write(
    fit: Estimates, source: FittedData, path: str | PathLike, by: str | None, level: float
) -> None:
    summary = overview.summarise(fit, source, level)
    if by is None:
        by = _grouping(fit, source)
    else:
        Subjects.fitted(source.need_rows("A report by groups")).groups(by)
    formula, said = summary.facts["Formula"], set(summary.warnings)
    parts = [
        _HEAD,
        f"<title>{html.escape(printable(formula))}</title>",
        f"<h1>{escaped(summary.title)}</h1>",
        *map(_warning, summary.warnings),
        "<h2>Summary</h2>",
        replace(summary, title="", warnings=()).to_html(),
    ]
    for heading, items in (
        ("Data", _data(fit, source, by)),
        ("Curves and effects", _curves(fit, source, by, level)),
        ("Checks", _checks(fit, source, by, level)),
    ):
        parts += [f"<h2>{heading}</h2>", *(_item(item, said) for item in items)]
    parts.append(f"<footer>Made by jaxsurv {escaped(jaxsurv.__version__)}.</footer>\n</html>\n")
    write_file(path, "\n".join(parts))


def _data(fit: Estimates, source: FittedData, by: str | None) -> Iterator[Item]:
    def draw(ax: Axes) -> Axes:
        rows = source.need_rows("This picture").need_intervals("This picture")
        everyone, response = Subjects.fitted(rows), fit.encoder.parsed.response
        members = None if by is None else everyone.groups(by)
        name = by and by + " at first" * everyone.moves(fit, by)
        return intervals.draw(Outcomes.of(rows), response, name, members, intervals.MOST_LINES, ax)

    about = (
        "The subjects' follow-up, in order of time. Each line stands for an equal share of them."
    )
    yield "", about, lambda: _picture(draw, (6.8, 5.0))


def _curves(fit: Estimates, source: FittedData, by: str | None, level: float) -> Iterator[Item]:
    def draw_survival(fit: Estimates, ax: Axes) -> Axes:
        options = survival.PlotOptions(level=level)
        if source.rows is None or by not in fit.encoder.columns or groups.estimator_name(fit):
            return survival.plot_rows(fit, source, None, options, ax)
        return survival.plot_groups(fit, source, Subjects.fitted(source.rows), str(by), options, ax)

    def draw_incidence(ax: Axes) -> Axes:
        subjects = Subjects.fitted(source.need_rows("An average")).merged()
        return incidence.plot({"": steps.forecast(fit, source, subjects, None, level)}, ax)

    for own in fit.apart:
        draw = functools.partial(draw_survival, own)
        heading = "Survival" + ("" if own is fit else f" on {own.fitted.chosen}")
        yield heading, "", functools.partial(_picture, draw, (7.4, 4.8))
    if fit.encoder.causes:
        yield "Cumulative incidence", "Averaged over the rows.", lambda: _picture(draw_incidence)
    for encoder in (fit.encoder, *fit.encoder.parts.values()):
        if count := len(encoder.coef_names):
            draw = functools.partial(forest.plot_forest, fit, level, encoder.part)
            owner = "cause " * (encoder.part in fit.encoder.causes) + str(encoder.part)
            heading = "Linear terms" + (f" of {owner}" if encoder.part else "")
            yield (
                heading,
                "",
                functools.partial(_picture, draw, (7.6, min(1.4 + 0.45 * count, 100))),
            )
    for term in curved_terms(fit):

        def draw_term(ax: Axes, term: FormulaTerm = term) -> Axes:
            return effects.plot_effect(fit, source, term, level, False, source.has_rows, None, ax)

        yield term.name, "", functools.partial(_picture, draw_term)
    if fit.is_regression:
        yield "Error law", "", lambda: _picture(lambda ax: effects.plot_error_law(fit, level, ax))


def _checks(fit: Estimates, source: FittedData, by: str | None, level: float) -> Iterator[Item]:
    def draw_calibration(ax: Axes) -> Axes:
        found = calibration.calibration(fit, source, None, None, None, 5, None, level)
        return checks.plot_calibration(fit, found, level, ax)

    def discrimination() -> str:
        return _table(concordance.concordance(fit, source, None, None).to_frame().T)

    if groups.estimator_name(fit):
        about = "A test that the groups have the same survival." if fit.encoder.strata else ""
        yield (
            ("Log-rank test", about, lambda: _table(logrank.of_strata(fit, source)))
            if about
            else ("", "A nonparametric curve has no model to check.", str)
        )
        return
    yield (
        "Fitted and nonparametric curves",
        "They should agree but for noise.",
        lambda: _picture(lambda ax: checks.plot_check(fit, source, by, None, ax), (6.4, 4.2)),
    )
    if set(fit.design.ranges) - {"strata"}:
        yield (
            "Constant effects",
            "A small p says that an effect changes with time.",
            lambda: _table(constancy.constancy_tests(fit, source)),
        )
        about = "On the fitted rows, which flatter the model."
        about += " The event is the first of any cause." * bool(fit.encoder.causes)
        yield "Concordance", f"The share of pairs in the right order. {about}", discrimination
        yield (
            "Calibration",
            f"The points should lie near the diagonal. {about}",
            lambda: _picture(draw_calibration, (4.8, 4.6)),
        )


def _grouping(fit: Estimates, source: FittedData) -> str | None:
    """The formula's first column that has only a few values."""
    if source.rows is None:
        return None
    counts = {name: len(np.unique(source.rows.table[name].values)) for name in fit.encoder.columns}
    return next((name for name, count in counts.items() if 1 < count <= _MOST_LEVELS), None)


def _item(item: Item, said: set[str]) -> str:
    """What this fit refuses is replaced by the reason, and its new warnings stand beside it."""
    heading, about, make = item
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            body = make()
        except ValueError as refusal:
            about, body = f"Not shown. {refusal}", ""
    texts = dict.fromkeys(str(x.message) for x in caught if issubclass(x.category, UserWarning))
    cautions = [_warning(text) for text in texts if text not in said]
    said.update(texts)
    parts = [heading and f"<h3>{escaped(heading)}</h3>"]
    parts += [about and f'<p class="about">{escaped(about)}</p>', body, *cautions]
    return "\n".join(filter(None, parts))


def _warning(text: str) -> str:
    return f'<p class="warning"><strong>Warning:</strong> {escaped(text)}</p>'


def _table(frame: pd.DataFrame) -> str:
    return html_table(grid(frame))


@rc_context({"text.usetex": False})
def _picture(draw: Callable[[Axes], Axes], size: tuple[float, float] = (5.6, 4.0)) -> str:
    """Drawn without pyplot, so that no window opens and the user's figures are left alone.

    The page is the same on any machine, so it needs no TeX, whatever the user's own plots do.
    """
    figure, file = Figure(size, layout="constrained"), io.BytesIO()
    ax = draw(figure.add_subplot())
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    about = html.escape(printable(f"A plot of {ax.get_ylabel() or 'terms'} and {ax.get_xlabel()}"))
    content = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{about}" src="data:image/svg+xml;base64,{content}">'
