"""From what older files hold to today's objects."""

from dataclasses import replace

from jaxsurv._likelihood.curves import Curves
from jaxsurv._likelihood.form import Form, Place
from jaxsurv._likelihood.named_curves import NamedCurves
from jaxsurv._models.terms.predictor import Predictor


def by_cause(old: Curves, causes: tuple[str, ...]) -> NamedCurves:
    """Competing causes that were stored as one curve, with their names beside it."""
    parts = old.family, old.axis, old.baseline, Predictor((), old.predictor.unit), old.strata
    form = Form(*parts, further=old.further)
    forms = (replace(form, place=Place(name, k, len(causes))) for k, name in enumerate(causes))
    return NamedCurves(forms=tuple(forms), predictor=old.predictor, dof=old.dof)
