"""Expands `a * b`, `a / b` and `(a + b) ** 2` into terms: the one place that uses formulaic.

formulaic sees only stand-in names and operators. So it runs none of the user's text, touches no
rows, codes no categories, and cannot take a column for a function.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError

_PLAIN_SUM = re.compile(r"(1|f\d+)( \+ f\d+)*")


def expand(skeleton: str) -> list[tuple[int, ...]]:
    """The terms of a right-hand side over `f0, f1, ...`, each as the numbers of its factors."""
    terms: list[tuple[int, ...]]
    if _PLAIN_SUM.fullmatch(skeleton):  # importing formulaic would add 0.2 s to a command
        terms = [(int(number),) for number in dict.fromkeys(re.findall(r"f(\d+)", skeleton))]
    else:
        terms = _through_formulaic(skeleton)
    _check_size(len(terms), limits.TERMS)
    return terms


def _through_formulaic(skeleton: str) -> list[tuple[int, ...]]:
    from formulaic.errors import FormulaicError

    try:
        terms = [[factor.expr for factor in t.factors] for t in _parser().get_terms(skeleton).root]
    except DataError:
        raise
    except (FormulaicError, ValueError, TypeError, StopIteration, RecursionError):
        raise DataError(
            "The formula's right side cannot be read. Join terms with +, -, :, * or /, put "
            "arithmetic inside I(), and put backticks around a name that has spaces or signs."
        ) from None
    if ["1"] not in terms:
        raise DataError(
            "The intercept cannot be removed, because the baseline holds it. Take '0 +' or '- 1' "
            "out of the formula."
        )
    terms.remove(["1"])
    if not all(factor.startswith("f") for term in terms for factor in term):
        raise DataError("A number cannot be part of a term. Put arithmetic inside I(): I(2 * x).")
    return sorted((tuple(int(factor[1:]) for factor in term) for term in terms), key=len)


@functools.cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    class BoundedResolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            operators = super().operators
            for operator in operators:
                if operator.symbol in ("*", ":", "/", "**"):
                    operator._to_terms = _bounded(operator.symbol, operator._to_terms)
            return operators

    return DefaultFormulaParser(operator_resolver=BoundedResolver())


def _bounded(symbol: str, multiply: Callable) -> Callable:
    def checked(left: Any, right: Any) -> Any:
        if symbol == "**":
            power = float(str(next(iter(right))))
            _check_size(math.pow(max(len(left), 2), min(power, 64)), limits.EXPANSION)
        else:
            _check_size(len(left) * len(right), limits.EXPANSION)
        terms = multiply(left, right)
        _check_size(len(terms), limits.TERMS)
        return terms

    return checked


def _check_size(size: float, limit: int) -> None:
    if size > limit:
        raise DataError(
            f"The formula expands to too many terms; the limit is {limits.TERMS:,}. Write out the "
            "interactions that you need, or keep to pairs with (a + b + c) ** 2."
        )
