"""Expands `a * b`, `a / b` and `(a + b) ** 2` into terms, by Wilkinson and Rogers (1973)."""

import functools
from collections import deque
from collections.abc import Iterable
from itertools import chain, product

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError

# A term is its factors as first written; `a:b` and `b:a` are one term, so the key is their set.
_Terms = dict[frozenset[str], tuple[str, ...]]
_INTERCEPT = frozenset({"1"})
_UNREADABLE = (
    "The formula's right side cannot be read. Join terms with +, -, :, * or /, put arithmetic "
    "inside I(), and put backticks around a name that has spaces or signs."
)


def expand(skeleton: str) -> list[tuple[int, ...]]:
    """The terms of a right side, each as the numbers of its factors, lowest order first.

    Args:
        skeleton: the stand-ins `f0, f1, ...`, numbers, operators and brackets, between spaces.
    """
    words = (("-", "1") if word == "0" else (word,) for word in skeleton.split())
    tokens = deque(["1", "+", *chain.from_iterable(words), "end"])
    terms = _sum(tokens)
    if tokens.popleft() != "end":
        raise DataError(_UNREADABLE)
    if terms.pop(_INTERCEPT, None) is None:
        raise DataError(
            "The intercept cannot be removed, because the baseline holds it. Take '0 +' or '- 1' "
            "out of the formula."
        )
    if not all(factor.startswith("f") for term in terms for factor in term):
        raise DataError("A number cannot be part of a term. Put arithmetic inside I(): I(2 * x).")
    _check_size(len(terms), limits.TERMS)
    return sorted((tuple(int(factor[1:]) for factor in term) for term in terms.values()), key=len)


def _sum(tokens: deque[str]) -> _Terms:
    terms: _Terms = {}
    while True:
        adds = True
        while tokens[0] in ("+", "-"):
            adds ^= tokens.popleft() == "-"
        for key, term in _crossing(tokens).items():
            if adds:
                terms.setdefault(key, term)
            else:
                terms.pop(key, None)
        if tokens[0] not in ("+", "-"):
            return terms


def _crossing(tokens: deque[str]) -> _Terms:
    """`a * b` is `a + b + a:b`, and `(a + b) / c` is `a + b + a:b:c`."""
    terms = _interaction(tokens)
    while tokens[0] in ("*", "/"):
        sign, right = tokens.popleft(), _interaction(tokens)
        if sign == "*":
            terms = _distinct([*terms.values(), *right.values(), *_times(terms, right).values()])
        elif terms:
            outer = _distinct([chain.from_iterable(terms.values())])
            terms = _distinct([*terms.values(), *_times(outer, right).values()])
        else:
            raise DataError(_UNREADABLE)
    return terms


def _interaction(tokens: deque[str]) -> _Terms:
    terms = _power(tokens)
    while tokens[0] == ":":
        tokens.popleft()
        terms = _times(terms, _power(tokens))
    return terms


def _power(tokens: deque[str]) -> _Terms:
    """`(a + b + c) ** 2` is every interaction of up to two of them."""
    terms = _operand(tokens)
    if tokens[0] != "**":
        return terms
    tokens.popleft()
    match list(_operand(tokens).values()):
        case [(word,)] if word.isdecimal() and not word.startswith("0"):
            power = int(min(float(word), 64))
            _check_size(max(len(terms), 2) ** power, limits.EXPANSION)
            return functools.reduce(_times, [terms] * power)
    raise DataError(_UNREADABLE)


def _operand(tokens: deque[str]) -> _Terms:
    token = tokens.popleft()
    if token[0] in "f.0123456789":
        return _distinct([(token,)])
    if token == "(":
        terms = _sum(tokens)
        if tokens.popleft() == ")":
            return terms
    raise DataError(_UNREADABLE)


def _times(left: _Terms, right: _Terms) -> _Terms:
    _check_size(len(left) * len(right), limits.EXPANSION)
    return _distinct(a + b for a, b in product(left.values(), right.values()))


def _distinct(products: Iterable[Iterable[str]]) -> _Terms:
    terms: _Terms = {}
    for factors in products:
        term = tuple(dict.fromkeys(factors))
        terms.setdefault(frozenset(term), term)
        _check_size(len(terms), limits.TERMS)
    return terms


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"The formula expands to too many terms; the limit is {limits.TERMS:,}. Write out the "
            "interactions that you need, or keep to pairs with (a + b + c) ** 2."
        )
