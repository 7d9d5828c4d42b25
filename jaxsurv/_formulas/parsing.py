"""A formula's text as a response and terms, with all that can be checked without a table."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._formulas import algebra
from jaxsurv._formulas.clusters import Shared
from jaxsurv._formulas.expressions import check, increasing
from jaxsurv._formulas.syntax import Node, Token, arguments, expression, tokenize

_RESPONSES = {
    "Interval": (("left", "right"), ("entry", "origin", "cause", "cutoff")),
    "CurrentStatus": (("time", "event"), ("origin", "cause", "sensitivity", "specificity")),
    "Surv": (("time", "event"), ("entry", "origin", "cause", "cutoff")),
}
_FORMS = "Interval(left, right), CurrentStatus(time, event) or Surv(time, event)"
_DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


@dataclass(frozen=True)
class LeftSide:
    """The left side: `form` is "Interval", "CurrentStatus" or "Surv"."""

    form: str
    parts: dict[str, Node]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for part in self.parts.values() for c in part.columns))


@dataclass(frozen=True)
class Factor:
    """One variable of a linear term. `C()` makes it a category, whatever its type."""

    node: Node
    category: bool = False
    reference: str | float | None = None

    @property
    def name(self) -> str:
        return f"C({self.node})" if self.category else self.node.name

    def is_fixed_by(self, strata: Sequence[Node]) -> bool:
        """Whether it is constant within each stratum, whatever the table."""
        if self.node in strata or self.node.calls("strata"):
            return True
        return all(Node("column", name) in strata for name in self.node.columns)


_Term = tuple[Factor, ...]


@dataclass(frozen=True)
class CurveTerm:
    """An `s()` or an `index()`, with the options given. With `by`, each level has its own curve."""

    nodes: tuple[Node, ...]
    options: dict[str, Any]
    by: Factor | None = None


@dataclass(frozen=True)
class Formula:
    """A response, if there is one, the main predictor's terms, and the `parts` after each ';'."""

    response: LeftSide | None
    linear: tuple[_Term, ...]
    smooths: tuple[CurveTerm, ...]
    index: CurveTerm | None
    strata: tuple[Node, ...]
    parts: dict[str, "Formula"] = field(default_factory=dict)
    varying: tuple[tuple[Factor, dict[str, Any]], ...] = ()
    frailty: Shared | None = None

    def for_curves(self, names: tuple[str, ...]) -> "Formula":
        """With the terms as a part for each curve. The strata stay, since they split baselines."""
        if not names:
            return self
        own = replace(self, response=None, strata=(), parts={}, frailty=None)
        parts = dict.fromkeys(names, own) | self.parts
        return Formula(self.response, (), (), None, self.strata, parts, frailty=self.frailty)

    @property
    def grouping(self) -> tuple[str, ...]:
        """The column that a fit reads for its frailty, and a prediction does not."""
        return () if self.frailty is None else (self.frailty.column,)

    @property
    def factors(self) -> tuple[_Term, ...]:
        """Those of each linear term, and of each effect that varies."""
        return (*self.linear, *((factor,) for factor, _ in self.varying))

    @functools.cached_property
    def nodes(self) -> tuple[Node, ...]:
        """Every expression on the right side, of all parts."""
        curves = (*self.smooths, *([self.index] if self.index else []))
        linear = (factor.node for term in self.factors for factor in term)
        own = (*linear, *(node for curve in curves for node in curve.nodes), *self.strata)
        return tuple(dict.fromkeys((*own, *(n for p in self.parts.values() for n in p.nodes))))

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The table's columns that the right side reads."""
        return tuple(dict.fromkeys(name for node in self.nodes for name in node.columns))


@functools.lru_cache(maxsize=128)
def has_dot(text: str) -> bool:
    """Whether the formula says '.', for all the other columns."""
    return Token("sign", ".") in tokenize(text)


@functools.lru_cache(maxsize=128)
def parse(text: str, available: tuple[str, ...] = ()) -> Formula:
    """Parses a formula. '.' stands for the `available` columns that are not otherwise taken."""
    main, *further = _split(tokenize(text), ";")
    sides = _split(main, "~")
    if len(sides) != 2 or not sides[1]:
        raise DataError(
            f"A formula has a response, one '~' and terms, as in 'Interval(left, right) ~ age'. "
            f"The response is {_FORMS}; write '~ 1' for no covariates, and a ';' before each "
            "further part, as in '; cured ~ age'."
        )
    response = _response(sides[0]) if sides[0] else None
    others = [name for name in available if response is None or name not in response.columns]
    parts: dict[str, Formula] = {}
    for tokens in further:
        name, part = _part(tokens, others)
        if parts.setdefault(name, part) is not part:
            raise DataError(f"The formula has two parts for {name!r}. Join their terms with '+'.")
    return replace(_predictor(sides[1], others), response=response, parts=parts)


def _split(tokens: list[Token], sign: str) -> list[list[Token]]:
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += _DEPTH.get(token.text, 0)
        if token.text != sign:
            pieces[-1].append(token)
        elif depth:
            raise DataError(f"The formula's {sign!r} must stand outside all brackets.")
        else:
            pieces.append([])
    return pieces


def _part(tokens: list[Token], others: list[str]) -> tuple[str, Formula]:
    match _split(tokens, "~"):
        case [[Token("name" | "quoted") as token], [_, *_] as terms]:
            name = expression([token]).name
        case _:
            found = repr(" ".join(token.text for token in tokens)[:60]) if tokens else "nothing"
            raise DataError(
                f"The formula has {found} after a ';'. A further part is the name of one "
                "parameter, one '~' and terms, as in '; cured ~ age' or '; shape ~ 1'."
            )
    try:
        part = _predictor(terms, others)
    except DataError as error:
        raise DataError(f"In the part for {name!r}: {error}") from None
    if part.strata:
        raise DataError(
            f"The part for {name!r} cannot hold strata(), which splits every baseline and so "
            f"belongs before the first ';'. Use C({part.strata[0]}) in the part to give each level "
            "its own value."
        )
    if part.frailty:
        raise DataError(f"frailty() belongs before the first ';', not in the part for {name!r}.")
    return name, part


def _predictor(tokens: list[Token], others: list[str]) -> Formula:
    skeleton, atoms = _skeleton(tokens, others)
    linear, smooths, indexes, varying = [], [], [], []
    strata: list[Node] = []
    frailties: list[Node] = []
    for numbers in algebra.expand(skeleton):
        nodes = [atoms[number] for number in numbers]
        curve = next((x for x in nodes if x.calls("s", "index", "varying", "frailty")), None)
        if curve is None:
            factors = tuple(map(_factor, nodes))
            groups = [factor.node for factor in factors if factor.node.calls("strata")]
            strata.extend(node for group in groups for node in group.args)
            if len(groups) < len(factors):
                linear.append(factors)
        elif len(nodes) > 1:
            raise DataError(
                f"{curve} cannot be part of an interaction; add it with '+'. Columns, categories "
                "and strata() can interact; s(x, by=group) gives each group a curve."
            )
        elif curve.value == "frailty":
            frailties.append(curve)
        elif curve.value == "s":
            smooths.append(_smooth(curve))
        elif curve.value == "varying":
            varying.append(_varying(curve))
        else:
            indexes.append(_index(curve))
    if len(indexes) > 1:
        raise DataError("A formula may have one index(). Merge them, or use s() for the others.")
    index = indexes[0] if indexes else None
    smooths = [_with_main_effect(smooth, linear, strata) for smooth in smooths]
    terms = _without_margins(linear, strata), tuple(smooths), index, tuple(dict.fromkeys(strata))
    for factor, _ in varying:
        if (factor,) in linear:
            raise DataError(
                f"varying({factor.name}) holds the constant effect of {factor.name!r} too. Take "
                f"{factor.name} out of the formula, and keep varying({factor.name})."
            )
    shared = Shared.of(frailties) if frailties else None
    return Formula(None, *terms, varying=tuple(varying), frailty=shared)


def _with_main_effect(smooth: CurveTerm, linear: list[_Term], strata: list[Node]) -> CurveTerm:
    """Each level's curve is centred, so `by` joins the `linear` terms if nothing holds it yet."""
    if (by := smooth.by) is None or by.is_fixed_by(strata):
        return smooth
    for factor, *others in linear:
        if not others and factor.node == by.node and factor.category >= by.category:
            return replace(smooth, by=factor)
    linear.append((by,))
    return smooth


def _without_margins(terms: list[_Term], strata: list[Node]) -> tuple[_Term, ...]:
    """Leaves out the `site` of `arm * site + strata(site)`, which the baselines hold."""
    crossed = [set(term) for term in terms if not all(f.is_fixed_by(strata) for f in term)]
    return tuple(
        term
        for term in terms
        if not (all(f.is_fixed_by(strata) for f in term) and any(set(term) < c for c in crossed))
    )


def _response(tokens: list[Token]) -> LeftSide:
    if tokens[0].text not in _RESPONSES or len(tokens) == 1:
        raise DataError(f"The formula's left side must be {_FORMS}.")
    call = expression(tokens)
    if not call.calls(*_RESPONSES):
        raise DataError(f"The formula's left side must be {_FORMS}.")
    if call.value == "Surv" and len(call.args) == 3:
        start, stop, event = call.args
        raise DataError(
            f"Surv() takes entry by name: Surv({stop}, {event}, entry={start}). For events between "
            "two times, use Interval(left, right)."
        )
    for name in ("entry", "cutoff"):
        if call.value == "CurrentStatus" and name in dict(call.options):
            raise DataError(
                f"CurrentStatus() takes no {name}. Use Interval(left, right, {name}=...), with "
                "'left' empty for one who had the event and 'right' empty for one who had not."
            )
    parts = arguments(call, *_RESPONSES[call.value])
    if "origin" in parts and parts["origin"].calls("Interval"):
        window = arguments(parts["origin"], ("left", "right"), ())
        parts |= {"origin": window["left"], "origin_end": window["right"]}
    for part in parts.values():
        check(part)
    if "cause" in parts and (other := parts.keys() & {"cutoff", "sensitivity", "specificity"}):
        raise DataError(
            f"Competing risks take no {min(other)}=. Leave cause= out, to model the first event of "
            "any cause."
        )
    if "origin_end" in parts and parts.keys() & {"sensitivity", "specificity"}:
        raise DataError(
            "An imperfect test takes no uncertain origin. Count from the middle of each window."
        )
    return LeftSide(call.value, parts)


def _skeleton(tokens: list[Token], others: list[str]) -> tuple[str, list[Node]]:
    """Replaces each column and call by a stand-in, leaving only the operators between terms."""
    pieces: list[Node | str] = []
    position = 0
    while position < len(tokens):
        kind, text = tokens[position]
        end = position + 1
        if text == "{":
            end = _closing(tokens, position)
            pieces.append(Node("call", "I", (expression(tokens[position + 1 : end - 1]),)))
        elif kind in ("name", "quoted"):
            if kind == "name" and end < len(tokens) and tokens[end].text == "(":
                end = _closing(tokens, end)
            pieces.append(expression(tokens[position:end]))
        elif text in ("+", "-", "*", "/", ":", "**", "^", "(", ")", ".") or kind == "number":
            pieces.append("**" if text == "^" else text)
        else:
            raise DataError(
                f"The formula has {text[:40]!r} between its terms. Join terms with +, -, :, * or "
                "/; put a comparison inside I(), and backticks around a name with spaces or signs."
            )
        position = end
    numbers: dict[Node, int] = {}

    def stand_in(node: Node) -> str:
        return f"f{numbers.setdefault(node, len(numbers))}"

    terms = "s", "index", "strata", "C", "varying", "frailty"
    calls = [p for p in pieces if isinstance(p, Node) and p.calls(*terms)]
    taken = {name for call in calls for name in call.columns}
    for position, piece in enumerate(pieces):
        if isinstance(piece, Node):
            pieces[position] = stand_in(piece)
        elif piece == ".":
            rest = " + ".join(stand_in(Node("column", n)) for n in others if n not in taken)
            if len(numbers) > limits.TERMS or pieces.count(".") > 1:
                raise DataError(f"'.' may be used once, for at most {limits.TERMS:,} columns.")
            pieces[position] = f"( {rest or 1} )"
    return " ".join(map(str, pieces)), list(numbers)


def _closing(tokens: list[Token], start: int) -> int:
    depths = accumulate(_DEPTH.get(token.text, 0) for token in tokens[start:])
    return next(end for end, depth in enumerate(depths, start + 1) if depth == 0)


def _variable(node: Node) -> Node:
    check(node)
    if not node.columns:
        raise DataError(f"{node} names no column. Write names bare or in backticks, not in quotes.")
    return node


def _factor(node: Node) -> Factor:
    if node.calls("strata"):
        return Factor(Node("call", "strata", _variables(node, ())))
    if not node.calls("C"):
        return Factor(_variable(node))
    if len(node.args) == 2 and node.args[1].calls("Treatment", "contr.treatment"):
        raise DataError(f"Choose the reference level with C({node.args[0]}, ref=...).")
    bound = arguments(node, ("x",), ("ref",))
    reference = bound.get("ref", Node("constant"))
    if reference.kind != "constant":
        raise DataError(f"In {node}, ref must be a number or a level in quotes.")
    return Factor(_variable(bound["x"]), True, reference.value)


def _variables(call: Node, options: tuple[str, ...]) -> tuple[Node, ...]:
    unknown = [key for key, _ in call.options if key not in options]
    if unknown or not call.args:
        allowed = f"the options {', '.join(options)}" if options else "no options"
        raise DataError(f"{call}: {call.value}() takes columns and {allowed}.")
    category = next((arg for arg in call.args if arg.calls("C")), None)
    if category is not None and call.value != "strata":
        raise DataError(
            f"{call.value}() cannot hold the category {category}. Make it a term of its own."
        )
    return tuple(_factor(arg).node if arg.calls("C") else _variable(arg) for arg in call.args)


def _smooth(call: Node) -> CurveTerm:
    nodes = _variables(call, ("df", "penalty", "knots", "by"))
    if len(nodes) > 1:
        raise DataError(f"{call}: s() takes one column. Use s(a) + s(b), or index(a, b).")
    options, by = _curve_options(call), dict(call.options).get("by")
    return CurveTerm(
        nodes, options, None if options.pop("by", None) is None or not by else _factor(by)
    )


def _index(call: Node) -> CurveTerm:
    nodes = _variables(call, ("df",))
    if len(nodes) == 1:
        raise DataError(f"An index needs two or more columns. For one, use s({nodes[0]}).")
    if len(set(nodes)) < len(nodes) or len(nodes) > limits.INDEX_COLUMNS:
        raise DataError(f"index() takes up to {limits.INDEX_COLUMNS} columns, each of them once.")
    return CurveTerm(nodes, _curve_options(call))


def _varying(call: Node) -> tuple[Factor, dict[str, Any]]:
    bound = arguments(call, ("x",), ("df", "knots", "degree"))
    factor, options = _factor(bound.pop("x")), dict[str, Any]()
    if "knots" in bound:
        options["knots"] = increasing(bound.pop("knots"), call, "varying(x, knots=[90, 180])")
        if "df" in bound or options["knots"][0] <= 0 or len(options["knots"]) + 4 > limits.BASIS:
            raise DataError(f"In {call}, give either df or up to {limits.BASIS - 4} knots above 0.")
    allowed = range(4)
    for name in ("degree", "df"):
        if name in bound:
            if bound[name].kind != "constant" or bound[name].value not in allowed:
                raise DataError(
                    f"In {call}, {name} must be a whole number from {allowed[0]} to {allowed[-1]}."
                )
            options[name] = int(bound[name].value)  # type: ignore[arg-type]
        allowed = range(max(options.get("degree", 3) + 1, 2), limits.BASIS + 1)
    return factor, options


def _curve_options(call: Node) -> dict[str, Any]:
    given = {k: node.value if node.kind == "constant" else node for k, node in call.options}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if "knots" in options:
        options["knots"] = increasing(dict(call.options)["knots"], call, "s(age, knots=[40, 60])")
        if "df" in options or len(options["knots"]) + 4 > limits.BASIS:
            raise DataError(f"In {call}, give either df or up to {limits.BASIS - 4} knots.")
    if "df" in options:
        if options["df"] not in range(4, limits.BASIS + 1):
            raise DataError(
                f"In {call}, df must be a whole number from 4 (a cubic) to {limits.BASIS}."
            )
        options["df"] = int(options["df"])
    penalty = options.get("penalty", "auto")
    if penalty not in ("auto", "rate") and not (
        isinstance(penalty, float) and 0 <= penalty < math.inf
    ):
        raise DataError(f"In {call}, penalty must be 'auto', 'rate' or a number, at least 0.")
    return options
