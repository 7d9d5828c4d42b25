"""The columns that a fit knows as text, which a new file must not have read as numbers."""

import re
from collections import defaultdict

from jaxsurv._formulas.encoder import Encoder
from jaxsurv._formulas.syntax import Node
from jaxsurv._text import as_number, label

_FLAG_OR_DATE = re.compile(r"True|False|\d{4}-\d\d-\d\d(T[\d:]{8})?")  # as `Column.label` has them


def text_labels(encoder: Encoder) -> dict[str, set[str]]:
    """The columns that a fit knows as text, with their levels and what they are compared with."""
    found: dict[str, set[str]] = defaultdict(set)

    def note(node: Node, levels: tuple[str, ...] = ()) -> None:
        children = (*node.args, *(child for _, child in node.options))
        if node.kind == "column":
            found[node.value].update(levels)
        elif node.kind == "operator" and node.value in ("==", "!=", "in"):
            choices = (x for side in node.args for x in (side.args or [side]) if not x.columns)
            levels = tuple(
                x.value for x in choices if x.kind == "constant" and type(x.value) is str
            )
        elif not node.calls("I"):
            levels = ()
        for child in children:
            note(child, levels)

    for node in encoder.parsed.nodes:
        note(node)
    for each in (encoder, *encoder.parts.values()):
        parsed = each.parsed
        for factor in (factor for term in parsed.factors for factor in term):
            note(factor.node, each.levels.get(factor.name, ()))
        for by in filter(None, (curve.by for curve in parsed.smooths)):
            note(by.node, each.levels[f"by={by.name}"])
        for position, node in enumerate(parsed.strata):
            note(node, tuple(stratum[position] for stratum in encoder.strata))
    return {name: levels for name, levels in found.items() if any(map(_is_text, levels))}


def _is_text(level: str) -> bool:
    """Whether no number, flag or date has this label."""
    number = as_number(level)
    return not _FLAG_OR_DATE.fullmatch(level) if number is None else label(number) != level
