"""Write docs/api.md from the docstrings: `python -m docs.build_api`."""

import dataclasses
import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxsurv as js

SECTIONS = {
    "Tables": "fit Fit load compare logrank_test read_table intervals_from_visits plot_intervals "
    "datasets DataError FitWarning",
    "Models": "Model Data Solution Status Family Response Additive Link OddsRate "
    "ExponentialPower Cure Frailty Causes LinearRegression Baseline PiecewiseConstant "
    "Spline PiecewiseLinear Step Term Linear Smooth Index Varying Strata Network select_by_bic",
    "Inference": "standard_errors Bootstrap Jackknife delta_method scores information "
    "profile_information efficient_scores influence profile_loglik",
    "Studies": "monte_carlo Study batch_map simulate designs",
    "Your own likelihood": "maximize check_likelihood Composed Descent Monotone Sphere Positive "
    "UnitInterval constrain log_jacobian bspline_basis monotone_basis interval_log_probability "
    "log1mexp integrate log_expectation isotonic_regression",
}
# Users receive these, and do not construct them.
RESULTS = ("Fit", "Solution", "Study", "Reproduction")
_BLOCK = re.compile(r"^(Args|Attributes|Returns|Raises|Warns|Example):\n((?: .*\n?|\n)*)", re.M)


def members(name: str, thing: Any) -> Iterator[tuple[str, Any]]:
    """A public name, and all the public names within it."""
    yield name, thing
    if isinstance(thing, ModuleType):
        for inner in thing.__all__:
            yield from members(f"{name}.{inner}", getattr(thing, inner))
    elif inspect.isclass(thing):
        public = [base for base in thing.__mro__[1:] if base.__name__ in js.__all__]
        for inner, value in vars(thing).items():
            shown = not inner.startswith("_") or (inner == "__call__" and not public)
            if shown and not any(hasattr(base, inner) for base in public):
                found = getattr(thing, inner)
                if inspect.isroutine(value) or isinstance(value, property):
                    yield f"{name}.{inner}", found


def signature(name: str, thing: Any) -> str:
    """The name, with its arguments if users call it."""
    plain = inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum)
    if plain or not callable(thing) or name.endswith(RESULTS):
        return name
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _block(match: re.Match) -> str:
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title == "Example":
        return f"```pycon\n{re.sub(r' *# doctest.*', '', body)}\n```\n\n"
    if title != "Returns":
        body = re.sub(r"^(\S[^:\n]*): ", r"- `\1`: ", body.replace("\n    ", "\n  "), flags=re.M)
    return f"{title}:\n\n{body}\n\n"


def _text(thing: Any) -> str:
    if isinstance(thing, tuple | int | float) or dataclasses.is_dataclass(type(thing)):
        return f"`{thing!r}`"
    text = _BLOCK.sub(_block, inspect.cleandoc(thing.__doc__ or "")).strip()
    if thing is js.Status:
        rows = (f"| {s.value} | `{s.name}` | {s.advice} |" for s in js.Status)
        text += "\n".join(["\n\n| value | name | advice |", "| --- | --- | --- |", *rows])
    return text


def page() -> str:
    parts = ["# API reference", "Built from the docstrings by `python -m docs.build_api`."]
    parts.append("\n".join(f"- [{s}](#{s.lower().replace(' ', '-')})" for s in SECTIONS))
    for section, names in SECTIONS.items():
        parts.append(f"## {section}")
        for name in names.split():
            for inner, thing in members(name, getattr(js, name)):
                parts.append(f"{'###' if inner == name else '####'} `{inner}`")
                if (call := signature(inner, thing)) != inner:
                    call = textwrap.fill(call, 100, subsequent_indent="    ")
                    parts.append(f"```py\n{call}\n```")
                parts.append(_text(thing))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
