"""A model sees its data: the knots, units and starting values of each of its curves."""

from dataclasses import replace
from typing import NamedTuple

from jaxtyping import Array

from jaxsurv._likelihood.acceleration import Pilot
from jaxsurv._likelihood.curves import Curves, SmoothFit
from jaxsurv._likelihood.estimation import Setup
from jaxsurv._likelihood.form import Form, Place
from jaxsurv._likelihood.named_curves import NamedCurves, part_of
from jaxsurv._likelihood.probing import evidence_of
from jaxsurv._likelihood.sample import Sample
from jaxsurv._likelihood.starting import Guess, guess, relative_rates
from jaxsurv._models.baselines.base import Baseline, Line, Room
from jaxsurv._models.baselines.splines import Spline
from jaxsurv._models.cutoffs import last_cutoffs
from jaxsurv._models.data import Data, weights_of
from jaxsurv._models.estimator import Specification
from jaxsurv._models.families.base import Scalar, accelerates, is_bounded
from jaxsurv._models.families.cure import horizon_of, with_horizon
from jaxsurv._models.frailty import FIRST_VARIANCE, LAWS, VARIANCE
from jaxsurv._models.further import Further, declared
from jaxsurv._models.responses.base import Evidence
from jaxsurv._models.responses.choice import response_of
from jaxsurv._models.terms.base import Renamed, Term, of_kind, renamed
from jaxsurv._models.terms.index import Index
from jaxsurv._models.terms.linear import Level
from jaxsurv._models.terms.penalties import penalised
from jaxsurv._models.terms.predictor import Predictor
from jaxsurv._models.terms.varying import Shifts, VaryingCurve
from jaxsurv._numerics.arrays import xp


class _Draft(NamedTuple):
    """One curve, before it has terms or knots. Its form's baseline is still the request."""

    form: Form
    further: dict[Further, Scalar]
    evidence: Evidence
    guess: Guess


def prepared(model: Specification, data: Data) -> Setup:
    names, causes = model._curve_names, len(model._causes)
    if (data.cause is None) != (causes == 0):
        raise ValueError("Competing risks need both cause= in the Data and Causes in the terms.")
    if causes and data.details:
        raise ValueError(
            "Competing risks take no cutoff: rows that are sampled for having had an event cannot "
            "show any cause's own hazard. Model the first event of any cause."
        )
    response = model.response or response_of(data)
    sample = Sample.of(response, data, max(len(names), 1), model._frailty)
    if sample.reads.shifts and (bounded := [x for x, _ in model._curves.values() if is_bounded(x)]):
        raise ValueError(
            f"{type(response).__name__} calls curve.shifted, but in "
            f"{bounded[0]._description.title} a shift could break the bound on the hazard. Use "
            "curve.scaled, or model='cox'."
        )
    places = [Place(name, k if causes else 0, causes) for k, name in enumerate(names)] or [Place()]
    drafts = [_draft(model, data, sample, place) for place in places]
    first = {x.form.place.key("intercept"): x.guess.intercept for x in drafts}
    valid = xp.all(xp.array([x.evidence.valid for x in drafts]))
    informed = xp.all(xp.array([x.evidence.informed for x in drafts]))
    fitted, probes = _fitted(model, data, sample, drafts), tuple(x.guess.probe for x in drafts)
    setup = Setup(fitted, sample, first, probes, (valid, informed))
    return _with_indices(_with_baselines(setup, drafts, data), model)


def _draft(model: Specification, data: Data, sample: Sample, place: Place) -> _Draft:
    family, baseline = model._of_curve(place.name)
    further = declared(family, model.response)
    evidence = evidence_of(sample.response, family, data, None if place.among else place.name)
    family = with_horizon(family, evidence.last_event)
    evidence = evidence.until(horizon_of(family))
    crude = guess(family, further, evidence)
    if model._frailty is not None:
        further = further | {VARIANCE: xp.full_like(crude.unit, FIRST_VARIANCE)}
    strata = None if baseline is None else model._strata
    parts = family, crude.line.axis, baseline, Predictor((), crude.unit), strata
    return _Draft(Form(*parts, further=tuple(further), place=place), further, evidence, crude)


def _fitted(model: Specification, data: Data, sample: Sample, drafts: list[_Draft]) -> SmoothFit:
    form, dof = drafts[0].form, xp.zeros(())
    frailty = None if model._frailty is None else LAWS[model._frailty.law]()
    predictor = _predictor(model, sample, drafts)
    if form.place.name is not None:
        forms = tuple(draft.form for draft in drafts)
        return NamedCurves(forms=forms, predictor=predictor, dof=dof, frailty=frailty)
    last_cutoff = None if form.baseline is None else last_cutoffs(data, form.strata)
    return Curves.of(replace(form, predictor=predictor), dof, frailty, last_cutoff)


def _predictor(model: Specification, sample: Sample, drafts: list[_Draft]) -> Predictor:
    """Every curve's terms, and then the further parameters or their own terms."""
    periods, start = sample.periods, 0 if sample.entry is None else xp.min(sample.entry)
    predictor = Predictor.prepare((), *periods, drafts[0].guess.unit)
    for form, _, evidence, crude in drafts:
        name, times = form.place.name, xp.append(evidence.times, start)
        own = Predictor.prepare(model._terms_of(name), *periods, crude.unit, times)
        if name is None:
            predictor = own
            continue
        terms = (_of_curve(term, name) for term in own.terms)
        units = (predictor.units or {}) | {name: crude.unit}
        predictor = replace(predictor.with_part(name, *terms), units=units)
    for form, further, evidence, crude in drafts:
        for each, first in further.items():
            part, size = part_of(form, each), form.family._units(evidence.last).get(each.name)
            if predictor.of(part):
                continue
            if part not in model.parts:
                predictor = predictor.with_part(part, Level(part, first, each.link, size))
                continue
            unit, times = (
                xp.ones_like(crude.unit) if size is None else size,
                xp.append(evidence.times, start),
            )
            own = Predictor.prepare(model.parts[part], *periods, unit, times)
            level = Level(f"{part}~intercept", each.to_predictor(first), unit=size)
            predictor = predictor.with_part(part, level, *own.terms)
    return predictor


def _of_curve(term: Term, curve: str) -> Term:
    """Under a key that starts with the curve's name, as those of a formula's terms already do."""
    key = f"{curve}~{term.name.removeprefix(f'{curve}~')}"
    term = renamed(term, key)
    return term if term.name == key else Renamed(term, key)


def _with_baselines(setup: Setup, drafts: list[_Draft], data: Data) -> Setup:
    """Causes share one. If the terms move the times, the knots wait for a pilot fit."""
    by_key = {x.form.place.key("baseline"): x for x in drafts if x.form.baseline is not None}
    lines = {key: _line(draft, setup.sample, data) for key, draft in by_key.items()}
    times = {key: times_for_knots(x.form.baseline, x.evidence, data) for key, x in by_key.items()}
    places = {key: _on_axis(times[key], lines[key]) for key in by_key}
    moved = [key for key, draft in by_key.items() if accelerates(draft.form.family)]

    def placed(setup: Setup, straight: list[str]) -> Setup:
        baselines, rows = {}, setup.sample.size
        for key, (form, *_) in by_key.items():
            count = max(form.place.stacked(form.strata), 1)
            assert form.baseline is not None
            asked = (
                Spline(2)
                if key in straight
                else form.baseline._sized(Room(rows, rows / count, count))
            )
            baselines[key] = asked._prepare(places[key], lines[key])
        return _with_shifts(replace(setup, fitted=setup.fitted.with_baselines(baselines)))

    if moved:
        straight = placed(setup, moved)
        solution = straight.problem().solve()
        for key in moved:
            curves = [x for x in straight.fitted.each if key in x.baselines]
            first = setup.sample.times(curves[0].place.name)[0]
            rows = setup.sample.covariates_at(first), times[key]
            pilot = Pilot.of(curves, solution, straight.start(), *rows, lines[key])
            places[key], lines[key] = pilot.u, pilot.line
            setup = replace(setup, first=setup.first | pilot.start)
    return placed(setup, [])


def times_for_knots(baseline: Baseline | None, evidence: Evidence, data: Data) -> Array:
    """A self-tuned baseline must follow the curve wherever it is read, so at late entry too."""
    is_tuned = isinstance(baseline, Spline) and baseline.penalty
    if not is_tuned or data.entry is None or data.onset is not None:
        return evidence.times
    is_read = (data.entry > 0) & (data.entry <= evidence.last) & (weights_of(data) > 0)
    return xp.concatenate([evidence.times, xp.where(is_read, data.entry, xp.nan)])


def _line(draft: _Draft, sample: Sample, data: Data) -> Line:
    form, _, evidence, (line, *_) = draft
    if (strata := form.strata) is not None and not line.axis.logarithmic:
        rates = relative_rates(evidence, data.entry, strata._codes(data.covariates), strata.levels)
        line = line._replace(rates=xp.tile(rates, max(form.place.among, 1)))
    if accelerates(form.family):
        events = evidence.share * xp.sum(evidence.weights)
        line = line._replace(moved_events=events / max(form.place.stacked(strata), 1))
    on_ridge = sample.is_on_ridge(form.family)
    return line._replace(on_ridge=on_ridge, is_one_of_several=sample.has_several_curves)


def _on_axis(times: Array, line: Line) -> Array:
    return xp.where(xp.isnan(times), xp.nan, line.axis(xp.nan_to_num(times, nan=1.0)))


def _with_shifts(setup: Setup) -> Setup:
    """Off its centre, a varying effect would stand in for the bends that a penalty holds back."""
    predictor = setup.fitted.predictor
    for curve in setup.fitted.each:
        if penalised(curve.baselines):
            varying = [t._centred() for t in of_kind(curve.predictor.curves, VaryingCurve)]
            shifts = Shifts.beside(curve.predictor.of(None))
            predictor = predictor.with_terms(*varying).with_part(curve.place.name, *shifts)
    return setup.with_predictor(predictor)


def _with_indices(setup: Setup, model: Specification) -> Setup:
    """Aim each index by the scores of a fit without any."""
    indices: dict = {}
    for curve in setup.fitted.each:
        name = curve.place.name
        parts: list[tuple] = [(name, None, model._terms_of(name))]
        parts += [
            (part_of(curve, x), x.name, model.parts.get(part_of(curve, x), ()))
            for x in curve.further
        ]
        for part, own, terms in parts:
            for term in terms:
                if isinstance(term, Index):
                    indices.setdefault((part, term.name), (curve, own, term))
    if not indices:
        return setup
    problem, predictor = setup.problem(), setup.fitted.predictor
    point = problem.solve()._point
    for (part, _), (curve, own, index) in indices.items():
        scores = problem.likelihood.predictor_scores(point, curve.place.name, own)
        unit = curve.predictor.unit if own is None else xp.ones_like(predictor.unit)
        predictor = predictor.with_part(part, index._aim(*setup.sample.periods, unit, scores))
    return setup.with_predictor(predictor)
