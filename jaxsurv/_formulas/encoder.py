"""The frozen map from a user's table to the covariates of the array level."""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, PyTree

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._formulas import categories, dates
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.expressions import Calculator, Moments
from jaxsurv._formulas.parsing import CurveTerm, Factor, Formula, parse
from jaxsurv._formulas.syntax import Node
from jaxsurv._text import listing


@dataclass(frozen=True)
class FormulaTerm:
    """One term, under the user's names and under those of the array level.

    Attributes:
        name: "age", "arm", "arm:age", "s(bmi)", "index", "varying(arm)" or "strata(site)".
        columns: the table's columns that it reads.
        key: where its parameters are in `solution.params`; "coef" for a linear term.
        covariates: its names in `Data.covariates`. The smooth of one level has its variable, then
            the level's indicator.
        labels: for each covariate, the coefficient's name, the smooth's variable, or the
            loading's name. For strata, one label per stratum instead.
        positions: for a linear term, its places in `params["coef"]`.
        options: `df`, `penalty` and `knots`, where the formula gives them.
        part: the parameter whose predictor holds it; None for the main predictor. The names,
            labels, covariates and keys of a part start with it, as in "cured~", but for "coef".
    """

    name: str
    kind: Literal["linear", "smooth", "index", "varying", "strata"]
    columns: tuple[str, ...]
    key: str
    covariates: tuple[str, ...]
    labels: tuple[str, ...]
    positions: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    part: str | None = None


# One column of a linear term: a product of measurements (None) and of indicators of levels.
_Product = tuple[tuple[Factor, int | None], ...]
_Levels = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Encoder:
    """What a fit remembers of its formula and table. It holds no rows.

    Attributes:
        formula: the text as given.
        available: the columns that '.' could stand for; empty if there is no '.'.
        levels: for each category, by its name in the formula, the levels with the reference first.
        strata: the combinations of levels that occur, in the order of their codes.
        moments: the mean and SD behind each `center()` and `scale()`; and for the smooth of one
            level, the value that stands for its variable in the rows of other levels.
        extra: numeric columns that terms outside the formula read, under their own names.
        parts: an encoder for each part after a ';'. `levels`, `terms`, `coef_names` and
            `loading_names` leave the parts out; `columns`, `all_terms` and `covariates` cover them.
        part: which of those this is; None for the whole formula's.
        zones: the time zones of the columns that had any, in which dates that name none are read.
        curves: the names of competing causes, or of a response's own curves. Each is a part, with
            the formula's terms unless it has its own.
    """

    formula: str
    available: tuple[str, ...]
    levels: _Levels
    strata: tuple[tuple[str, ...], ...]
    moments: Moments
    extra: tuple[str, ...] = ()
    parts: dict[str, "Encoder"] = field(default_factory=dict)
    part: str | None = None
    zones: dict[str, tuple[str, ...]] = field(default_factory=dict)
    curves: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls,
        formula: str,
        available: tuple[str, ...],
        evaluate: Calculator,
        extra: tuple[str, ...],
        curves: tuple[str, ...] = (),
    ) -> "Encoder":
        """Freezes the levels and moments of a table that has no missing covariate."""
        parsed = parse(formula, available).for_curves(curves)
        strata = evaluate.strata(parsed.strata)[1] if parsed.strata else ()
        levels = _find_levels(parsed, evaluate)
        parts = {name: _find_levels(part, evaluate) for name, part in parsed.parts.items()}
        own = {name: evaluate.dated(Node("column", name)).zones for name in parsed.columns}
        zones = {name: dates.zone_names(found) for name, found in own.items() if found}
        whole = cls(formula, available, levels, strata, evaluate.moments, extra, zones=zones)
        encoder = replace(whole, curves=curves)._with_parts(parts)
        names = Counter(f"{name}~Intercept" for name in parts)
        for term in encoder.all_terms:
            names.update({"smooth": (term.name,), "strata": ()}.get(term.kind, term.labels))
        if repeated := [name for name, count in names.items() if count > 1]:
            raise DataError(f"The formula has {listing(repeated)} twice. Remove or rename one.")
        return encoder

    @functools.cached_property
    def parsed(self) -> Formula:
        whole = parse(self.formula, self.available).for_curves(self.curves)
        return whole if self.part is None else whole.parts[self.part]

    @property
    def causes(self) -> tuple[str, ...]:
        """The curves, if they are competing risks."""
        return () if parse(self.formula, self.available).response is None else self.curves

    @property
    def right_side(self) -> str:
        """The formula's text after the first '~' that is not in a name or a string."""
        return re.split(r"^(?:`[^`]*`|'[^']*'|\"[^\"]*\"|[^~])*~", self.formula, maxsplit=1)[-1]

    @property
    def prefix(self) -> str:
        """What the names of a part start with."""
        return "" if self.part is None else f"{self.part}~"

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a table for prediction must have."""
        return tuple(dict.fromkeys((*self.parsed.columns, *self.extra)))

    @property
    def coef_names(self) -> tuple[str, ...]:
        """Names for `params["coef"]`, in order."""
        return tuple(name for t in self.terms if t.kind == "linear" for name in t.labels)

    @property
    def linear_keys(self) -> dict[str, tuple[str, ...]]:
        """The key of the main predictor's linear coefficients, then each part's, with the names."""
        return {f"{own.prefix}coef": own.coef_names for own in (self, *self.parts.values())}

    @property
    def linear_names(self) -> tuple[str, ...]:
        return tuple(name for names in self.linear_keys.values() for name in names)

    def linear(self, tree: PyTree) -> Float[np.ndarray, "*leading k"]:
        """The entries for `linear_names` in a tree like the parameters."""
        return np.concatenate([tree[key] for key in self.linear_keys], axis=-1)

    @property
    def loading_names(self) -> tuple[str, ...]:
        """Names for `params["index"]["direction"]`, in order."""
        return tuple(name for t in self.terms if t.kind == "index" for name in t.labels)

    @functools.cached_property
    def terms(self) -> tuple[FormulaTerm, ...]:
        """Linear terms, then smooths, the index, varying effects and the strata."""
        parsed, terms, start = self.parsed, [], 0
        for factors, products in zip(parsed.linear, self._products, strict=True):
            positions = tuple(range(start, start + len(products)))
            start += len(products)
            name, columns = ":".join(f.name for f in factors), _columns(f.node for f in factors)
            keys, labels = tuple(f"_x{p}" for p in positions), tuple(name for name, _ in products)
            terms.append(FormulaTerm(name, "linear", columns, "coef", keys, labels, positions))
        for number, (name, curve, _) in enumerate(_smooths(parsed, self.levels)):
            node, key = curve.nodes[0], f"_s{number}"
            keys = (key, f"{key}_by") if curve.by else (key,)
            columns = _columns([node, curve.by.node] if curve.by else [node])
            about = (columns, key, keys, (node.name,), (), curve.options)
            terms.append(FormulaTerm(name, "smooth", *about))
        if parsed.index:
            nodes = parsed.index.nodes
            keys = tuple(f"_u{number}" for number in range(len(nodes)))
            labels = tuple(f"index[{node.name}]" for node in nodes)
            columns, options = _columns(nodes), parsed.index.options
            terms.append(FormulaTerm("index", "index", columns, "index", keys, labels, (), options))
        for number, (name, factor, options, _) in enumerate(_varying(parsed, self.levels)):
            key = f"_v{number}"
            about = (factor.node.columns, key, (key,), (name,), (), options)
            terms.append(FormulaTerm(name, "varying", *about))
        if parsed.strata:
            name = f"strata({', '.join(node.name for node in parsed.strata)})"
            columns, labels = _columns(parsed.strata), tuple(map(", ".join, self.strata))
            terms.append(FormulaTerm(name, "strata", columns, "strata", ("strata",), labels))
        return tuple(map(self._prefixed, terms))

    @property
    def all_terms(self) -> tuple[FormulaTerm, ...]:
        """The main predictor's terms, then those of each part."""
        return (*self.terms, *(term for part in self.parts.values() for term in part.terms))

    def _prefixed(self, term: FormulaTerm) -> FormulaTerm:
        return replace(
            term,
            name=self.prefix + term.name,
            key=term.key if term.kind == "linear" else self.prefix + term.key,
            covariates=tuple(self.prefix + name for name in term.covariates),
            labels=tuple(self.prefix + label for label in term.labels),
            part=self.part,
        )

    def term(self, name: str) -> FormulaTerm:
        """The term called `name`, or else the one whose only column or variable is `name`.

        A term of a part is asked for with its prefix: "cured~s(age)", or "cured~age".
        """
        head, _, tail = (piece.strip() for piece in name.partition("~"))
        owner = self if head == self.part else self.parts.get(head)
        owner, bare = (owner, tail) if owner and tail else (self, name)
        full = owner.prefix + bare
        tests = (
            lambda term: term.name == full,
            lambda term: term.name.replace(" ", "") == full.replace(" ", ""),
            lambda term: term.kind == "smooth" and full == term.labels[0],
            lambda term: term.kind == "varying" and term.name.startswith(f"{full}["),
            lambda term: term.kind == "index" and bare.startswith("index("),
            lambda term: term.columns == (bare,),
        )
        for test in tests:
            if len(found := list(filter(test, owner.terms))) == 1:
                return found[0]
        names = listing((term.name for term in self.all_terms), 20) or "none"
        raise DataError(f"{name!r} does not name one term of the formula. Its terms are {names}.")

    def covariates(self, table: object) -> dict[str, np.ndarray]:
        """A table's covariates by array-level name: float64, but int32 codes for the strata."""
        table = Table.of(table)
        for name in self.columns:
            if (missing := np.isnan(table[name].values)).any():
                raise DataError(
                    f"{name!r} is missing in {table.rows(missing)}. Fill in or remove those rows."
                )
        count = sum(len(term.positions) for term in self.all_terms)
        if table.size * count > limits.CELLS:
            raise DataError(
                f"{table.size:,} rows by {count:,} coefficients is more than the "
                f"limit of {limits.CELLS:,} values. Merge equal rows into weights, or drop terms."
            )
        evaluate = Calculator(table, dict(self.moments), zones=self.zones)

        @functools.cache
        def values(factor: Factor) -> np.ndarray:
            if factor.name in self.levels:
                column = evaluate(factor.node)
                return categories.level_codes(column, self.levels[factor.name], table)
            return _finite(factor.node.name, evaluate.numbers(factor.node), table)

        result = {}
        for position, (name, parts) in enumerate(p for term in self._products for p in term):
            arrays = [values(f) if level is None else values(f) == level for f, level in parts]
            with np.errstate(over="ignore", invalid="ignore"):
                value = np.asarray(functools.reduce(np.multiply, arrays), dtype=float)
            result[f"_x{position}"] = _finite(name, value, table) if len(parts) > 1 else value
        for number, (name, curve, level) in enumerate(_smooths(self.parsed, self.levels)):
            value = _finite(curve.nodes[0].name, evaluate.numbers(curve.nodes[0]), table)
            if curve.by:
                own = _in_level(curve.by, level, self.levels, evaluate)
                value = np.where(own, value, self.moments[name][0])
                result[f"_s{number}_by"] = own * 1.0
            result[f"_s{number}"] = value
        for number, node in enumerate(self.parsed.index.nodes if self.parsed.index else ()):
            result[f"_u{number}"] = _finite(node.name, evaluate.numbers(node), table)
        for number, (_, factor, _, code) in enumerate(_varying(self.parsed, self.levels)):
            result[f"_v{number}"] = 1.0 * (
                values(factor) if code is None else values(factor) == code
            )
        result = {self.prefix + name: array for name, array in result.items()}
        if self.strata:
            result["strata"] = self._stratum_codes(evaluate)
        for part in self.parts.values():
            result |= part.covariates(table)
        for name in self.extra:
            if name in result:
                raise DataError(f"The name {name!r} is taken by a term. Rename that column.")
            result[name] = _finite(name, table.numbers(table[name]), table)
        return result

    def to_json(self) -> dict[str, Any]:
        """Plain lists, dicts, strings and numbers. The file that holds them carries the version."""
        parts = {name: {"levels": part.to_json()["levels"]} for name, part in self.parts.items()}
        optional = {"parts": parts, "zones": {k: list(x) for k, x in self.zones.items()}}
        optional |= {"causes": list(self.curves)}  # the key is older than the other curves
        return {
            "formula": self.formula,
            "available": list(self.available),
            "levels": {name: list(levels) for name, levels in self.levels.items()},
            "strata": [list(stratum) for stratum in self.strata],
            "moments": {name: list(pair) for name, pair in self.moments.items()},
            "extra": list(self.extra),
        } | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_json(cls, stored: Any) -> "Encoder":
        """The inverse of `to_json`. The formula is parsed afresh, under the same rules."""

        def levels(of: Any) -> _Levels:
            return {str(name): tuple(map(str, found)) for name, found in of["levels"].items()}

        try:
            encoder = cls(
                str(stored["formula"]),
                tuple(map(str, stored["available"])),
                levels(stored),
                tuple(tuple(map(str, stratum)) for stratum in stored["strata"]),
                {str(name): (float(m), float(s)) for name, (m, s) in stored["moments"].items()},
                tuple(map(str, stored["extra"])),
                zones={str(k): tuple(map(str, x)) for k, x in stored.get("zones", {}).items()},
                curves=tuple(map(str, stored.get("causes", ()))),
            )._with_parts({str(k): levels(part) for k, part in stored.get("parts", {}).items()})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise DataError(f"The stored formula is damaged: {error!r}.") from None
        widths = {len(stratum) for stratum in encoder.strata} or {0}
        if encoder.terms and widths != {len(encoder.parsed.strata)}:
            raise DataError("The stored formula is damaged: its strata do not match.")
        if encoder.parts.keys() != encoder.parsed.parts.keys():
            raise DataError("The stored formula is damaged: its parts do not match.")
        return encoder

    def _with_parts(self, levels: dict[str, _Levels]) -> "Encoder":
        names = sorted(levels, key=[*self.parsed.parts, *levels].index) if levels else []
        bare = replace(self, strata=(), extra=())
        return replace(self, parts={k: replace(bare, levels=levels[k], part=k) for k in names})

    @functools.cached_property
    def _products(self) -> list[list[tuple[str, _Product]]]:
        """For each linear term, its columns' names and recipes."""
        spanned: set[categories.Piece] = set()
        terms, total = [], 0
        for factors in self.parsed.linear:
            names = tuple(f.name for f in factors if f.name in self.levels)
            measurements = frozenset(f.name for f in factors) - set(names)
            columns = []
            held = frozenset(f.name for f in factors if f.is_fixed_by(self.parsed.strata))
            # A term that the baselines hold whole keeps its columns, and `check_design` names it.
            held = held if len(held) < len(factors) else frozenset()
            for block in categories.codings(names, measurements, held, spanned):
                used = [f for f in factors if f.name in block or f.name in measurements]
                choices = [self._choices(f, block.get(f.name)) for f in used]
                total += math.prod(map(len, choices))
                if total > limits.COEFFICIENTS:
                    raise DataError(
                        f"With {':'.join(f.name for f in factors)!r} the model has {total:,} "
                        f"coefficients; the limit is {limits.COEFFICIENTS:,}. Merge levels or drop "
                        "interactions."
                    )
                for choice in product(*reversed(choices)):
                    labels, levels = zip(*reversed(choice), strict=True)
                    columns.append((":".join(labels), tuple(zip(used, levels, strict=True))))
            terms.append(columns)
        return terms

    def _choices(self, factor: Factor, whole: bool | None) -> list[tuple[str, int | None]]:
        name = factor.node.name
        if whole is None:
            return [(name, None)]
        levels = list(enumerate(self.levels[factor.name]))[0 if whole else 1 :]
        return [(f"{name}[{'' if whole else 'T.'}{level}]", code) for code, level in levels]

    def _stratum_codes(self, evaluate: Calculator) -> np.ndarray:
        matches = np.ones((len(self.strata), 1), dtype=bool)
        codes = np.zeros(evaluate.table.size, dtype=np.intp)
        for node, labels in zip(self.parsed.strata, zip(*self.strata, strict=True), strict=True):
            levels = tuple(dict.fromkeys(labels))
            own = categories.level_codes(evaluate(node), levels, evaluate.table)
            pairs, codes = np.unique(codes * len(levels) + own, return_inverse=True)
            wanted = np.array([levels.index(level) for level in labels])
            matches = matches[:, pairs // len(levels)] & (wanted[:, None] == pairs % len(levels))
        if (unseen := matches.sum(axis=0)[codes] == 0).any():
            raise DataError(
                f"{self.terms[-1].name} has a combination of levels in "
                f"{evaluate.table.rows(unseen)} that the fit never saw."
            )
        return matches.argmax(axis=0).astype(np.int32)[codes]


def _columns(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in node.columns))


def _smooths(parsed: Formula, levels: _Levels) -> Iterable[tuple[str, CurveTerm, int]]:
    """Each smooth with its name; one with `by` comes once for each level."""
    for curve in parsed.smooths:
        name, by = f"s({curve.nodes[0].name})", curve.by
        for code, level in enumerate(levels[f"by={by.name}"] if by else [""]):
            yield f"{name}:{by.node.name}[{level}]" if by else name, curve, code


def _varying(
    parsed: Formula, levels: _Levels
) -> Iterable[tuple[str, Factor, dict[str, Any], int | None]]:
    """Each effect that varies, with its name; a category has one for each level but the first."""
    for factor, options in parsed.varying:
        name = f"varying({factor.name})"
        if factor.name not in levels:
            yield name, factor, options, None
        for code, level in enumerate(levels.get(factor.name, ())[1:], 1):
            yield f"{name}[T.{level}]", factor, options, code


def _in_level(by: Factor, level: int, levels: _Levels, evaluate: Calculator) -> np.ndarray:
    codes = categories.level_codes(evaluate(by.node), levels[f"by={by.name}"], evaluate.table)
    return codes == level


def _find_groups(parsed: Formula, evaluate: Calculator) -> _Levels:
    """The levels of each `by`. Also notes a central value of the variable in each level."""
    levels: _Levels = {}
    for by in filter(None, (curve.by for curve in parsed.smooths)):
        column = evaluate(by.node)
        if column.kind != "text" and not by.category and len(np.unique(column.values)) > 2:
            raise DataError(
                f"by= takes groups, but {column.name!r} holds numbers. If they are codes, write "
                f"by=C({by.node}); if not, cut() makes groups of them."
            )
        levels[f"by={by.name}"] = categories.find_levels(column, by.reference)
    for name, curve, level in _smooths(parsed, levels):
        if curve.by:
            own = evaluate.numbers(curve.nodes[0])[_in_level(curve.by, level, levels, evaluate)]
            evaluate.moments[name] = float(np.quantile(own, 0.5, method="lower")), 1.0
    return levels


def _finite(name: str, values: np.ndarray, table: Table) -> np.ndarray:
    if not np.isfinite(values).all():
        raise DataError(
            f"{name!r} is not a finite number in {table.rows(~np.isfinite(values))}. Correct those "
            "values, or choose another transform."
        )
    return values


def _find_levels(parsed: Formula, evaluate: Calculator) -> _Levels:
    """The levels of one predictor's categories. Its curves may have none."""
    levels: _Levels = {}
    for factor in dict.fromkeys(factor for term in parsed.factors for factor in term):
        column = evaluate(factor.node)
        if factor.category or column.kind == "text":
            if not factor.category:
                categories.check_not_measurement(column, evaluate.table)
            found = categories.find_levels(column, factor.reference)
            if levels.setdefault(factor.name, found) != found:
                raise DataError(f"Give {factor.name} the same ref= wherever it appears.")
            if len(found) < 2:
                raise DataError(
                    f"{column.name!r} is constant: every row is {found[0]!r}. Take it out of "
                    "the formula."
                )
    for curve in (*parsed.smooths, *([parsed.index] if parsed.index else [])):
        for column in map(evaluate, curve.nodes):
            if column.kind == "text":
                raise DataError(
                    f"{'index' if curve is parsed.index else 's'}() needs numbers, but "
                    f"{column.name!r} is a category or text ({listing(column.levels, 3)}). "
                    "Make it a term of its own, or convert it to numbers."
                )
    return levels | _find_groups(parsed, evaluate)
