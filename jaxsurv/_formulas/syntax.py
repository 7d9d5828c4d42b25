"""The text of a formula as a tree of columns, constants and listed functions."""

import ast
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxsurv import _limits as limits
from jaxsurv._errors import DataError
from jaxsurv._text import exact_number

_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    r"""\s*(?:(?P<quoted>`(?:[^`]|``)*`)|(?P<string>"[^"]*"|'[^']*')"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<sign>\*\*|[=!<>]=|[-+*/:^~(),\[\]{{}}=<>&|!.;]))"
)
_CONSTANTS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}
_WORDS = {"and", "or", "not", "in"}
_SPELLINGS = {"^": "**", "&": "and", "|": "or", "!": "not"}
_OPERATORS: dict[Any, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.And: "and", ast.Or: "or", ast.In: "in", ast.Not: "not", ast.USub: "-"},
}


class Token(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Node:
    """A "column" or "constant" with its `value`, or a "list", "call" or "operator" of `args`."""

    kind: str
    value: Any = None
    args: tuple["Node", ...] = ()
    options: tuple[tuple[str, "Node"], ...] = ()

    @property
    def name(self) -> str:
        """What results call it: a column's own name, or else the expression."""
        return self.value if self.kind == "column" else str(self)

    @property
    def columns(self) -> tuple[str, ...]:
        if self.kind == "column":
            return (self.value,)
        children = (*self.args, *(node for _, node in self.options))
        return tuple(dict.fromkeys(name for child in children for name in child.columns))

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def __str__(self) -> str:
        if self.kind == "column":
            return quote(self.value)
        if self.kind == "constant":
            return repr(self.value).removesuffix(".0")
        if self.kind == "operator":
            parts = [f"({arg})" if arg.kind == "operator" else str(arg) for arg in self.args]
            if len(parts) == 1:
                return f"not {parts[0]}" if self.value == "not" else f"-{parts[0]}"
            return f" {self.value} ".join(parts)
        inner = ", ".join([*map(str, self.args), *(f"{k}={v}" for k, v in self.options)])
        return f"[{inner}]" if self.kind == "list" else f"{self.value}({inner})"


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    plain = re.fullmatch(_NAME, name) and name not in _WORDS and name not in _CONSTANTS
    return name if plain else "`" + name.replace("`", "``") + "`"


def tokenize(formula: str) -> list[Token]:
    """Splits a formula, and checks its size and its brackets."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise DataError(
            f"The formula has {len(formula):,} characters; the limit is {limits.FORMULA_LENGTH:,}. "
            "Write '.' for all the other columns."
        )
    tokens, closers, position, end = [], [], 0, len(formula.rstrip())
    while position < end:
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            rest = formula[position:].lstrip()
            problem = "an unclosed quote" if rest[0] in "`'\"" else "an unexpected character"
            raise DataError(
                f"The formula has {problem} at {rest[:20]!r}. Put backticks around a column name "
                "that has spaces or signs."
            )
        token, position = Token(match.lastgroup, match[match.lastgroup]), match.end()
        if token.text in ("(", "[", "{"):
            closers.append(")]}"["([{".index(token.text)])
            if len(closers) > limits.NESTING:
                raise DataError(f"The formula nests brackets more than {limits.NESTING} deep.")
        elif token.text in (")", "]", "}") and (not closers or closers.pop() != token.text):
            raise DataError(f"The formula has a {token.text!r} that closes nothing.")
        tokens.append(token)
    if closers:
        raise DataError(f"The formula lacks a closing {closers[-1]!r}.")
    return tokens


def expression(tokens: list[Token]) -> Node:
    """Parses one column, call or piece of arithmetic.

    Python's parser sees only numbered stand-ins and operators, and its tree is never compiled.
    """
    source = [
        _SPELLINGS.get(token.text, token.text)
        if token.kind == "sign" or token.text in _WORDS
        else f"t{position}"
        for position, token in enumerate(tokens)
    ]
    text = " ".join(token.text for token in tokens)[:200]
    unreadable = DataError(
        f"The formula's part {text!r} cannot be read. It may hold columns, numbers, quoted text, "
        "arithmetic, comparisons and listed functions; put backticks around a column name that "
        "has spaces or signs."
    )

    def token_of(name: str | None) -> Token:
        if name is None:
            raise unreadable
        return tokens[int(name[1:])]

    def convert(tree: ast.AST, depth: int) -> Node:
        if depth > limits.OPERATIONS:
            raise DataError(f"The formula chains more than {limits.OPERATIONS} operations.")

        def each(*trees: ast.AST) -> tuple[Node, ...]:
            return tuple(convert(child, depth + 1) for child in trees)

        match tree:
            case ast.Name(id=name):
                return _leaf(token_of(name))
            case ast.List(elts=items):
                return Node("list", args=each(*items))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
                function = re.sub(r"^(np|numpy)\.", "", token_of(name).text)
                options = tuple((token_of(k.arg).text, each(k.value)[0]) for k in keywords)
                return Node("call", function, each(*args), options)
            case ast.UnaryOp(op=op, operand=operand):
                args = [operand]
            case ast.BinOp(op=op, left=left, right=right):
                args = [left, right]
            case ast.BoolOp(op=op, values=args):
                pass
            case ast.Compare(ops=[op], left=left, comparators=[right]):
                args = [left, right]
            case _:
                raise unreadable
        if type(op) not in _OPERATORS:
            raise unreadable
        nodes = each(*args)
        if isinstance(op, ast.USub) and isinstance(nodes[0].value, float):
            return Node("constant", -nodes[0].value)
        return Node("operator", _OPERATORS[type(op)], nodes)

    try:
        tree = ast.parse(" ".join(source), mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise unreadable from None
    return convert(tree.body, 0)


def _leaf(token: Token) -> Node:
    if token.kind == "quoted":
        return Node("column", token.text[1:-1].replace("``", "`"))
    if token.kind == "string":
        return Node("constant", token.text[1:-1])
    if token.kind == "number":
        value = exact_number(token.text)  # a long identifier is text here, as it is in a column
        return Node("constant", value if isinstance(value, float) else token.text)
    if token.text in _CONSTANTS:
        return Node("constant", _CONSTANTS[token.text])
    return Node("column", token.text)


def arguments(call: Node, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Node]:
    """Binds a call's arguments: `required` by position or name, `optional` by name only."""
    bound = dict(zip(required, call.args, strict=False))
    unknown = [key for key, _ in call.options if key in bound or key not in required + optional]
    bound.update(call.options)
    repeated = len(dict(call.options)) < len(call.options)
    if unknown or repeated or len(call.args) > len(required) or set(required) - set(bound):
        usage = ", ".join([*required, *(f"{key}=" for key in optional)])
        raise DataError(f"{call} does not match {call.value}({usage}).")
    return bound
