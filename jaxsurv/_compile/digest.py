"""What a traced program says, in a form that can be compared.

The printed jaxpr will not do: it leaves out the arrays that inner functions hold, and it gives
only the names of derivative rules and callbacks.
"""

import enum
import functools
import hashlib
import sys
import weakref
from collections.abc import Iterable
from types import FunctionType
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

# The Python rules of these act only when the program is transformed again.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# These change nothing: a label, and a function that is also there as a jaxpr.
_IDLE = {("jit", "name"), ("reduce", "computation")}
_LIBRARIES = {"jaxsurv", "jax", "equinox", "numpy", "builtins", "functools", "collections"}
_PLAIN = (bool, int, float, complex, str, type(None), enum.Enum, np.dtype, jax.core.ShapedArray)
_describe = functools.lru_cache(maxsize=64)(repr)


class Digest(NamedTuple):
    """Equal digests mean equal programs.

    Attributes:
        text: A hash of the operations and constants, the same in any process.
        objects: What has no text, such as callbacks. These are compared as JAX compares them.
        calls_python: Whether the program calls back, and so does more than its text says.
    """

    text: str
    objects: tuple[object, ...]
    calls_python: bool


# JAX reuses the jaxprs of inner functions, so most of a large program has been read before.
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, dict[tuple, Digest]] = weakref.WeakKeyDictionary()


def digest(jaxpr: Jaxpr, derivatives: int, within: tuple[str, ...] = ()) -> Digest:
    """Digest a program, with the rules that this many further derivatives would use.

    `within` names the rules that are being read, since a rule usually calls its own function.
    """
    known = _KNOWN.setdefault(jaxpr, {})
    if (derivatives, within) not in known:
        known[derivatives, within] = _Reader(derivatives, within).read(jaxpr)
    return known[derivatives, within]


def digest_arrays(arrays: Iterable[jax.typing.ArrayLike]) -> str:
    """A hash of the exact values."""
    result = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        values = np.asarray(array)
        result.update(f"{values.dtype.str}{values.shape}".encode() + values.tobytes())
    return result.hexdigest()


def is_in_library(value: object) -> bool:
    """Whether a function or a class stands at the top of a library's module: not a closure."""
    if isinstance(value, FunctionType) and value.__code__.co_qualname == "<lambda>":
        return value.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES
    module = str(getattr(value, "__module__", None))
    found: object = sys.modules.get(module) if module.partition(".")[0] in _LIBRARIES else None
    for name in getattr(value, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return value is found or value is getattr(found, "__wrapped__", None)


class _Reader:
    def __init__(self, derivatives: int, within: tuple[str, ...]) -> None:
        self.derivatives, self.within = derivatives, within
        self.names: dict[Var, str] = {}
        self.objects: list[object] = []
        self.calls_python = False

    def read(self, jaxpr: Jaxpr) -> Digest:
        lines = [self.declare(jaxpr.constvars), self.declare(jaxpr.invars)]
        lines += [*map(self.equation, jaxpr.eqns), self.use(jaxpr.outvars)]
        text = hashlib.sha256(ascii(lines).encode()).hexdigest()
        return Digest(text, tuple(self.objects), self.calls_python)

    def declare(self, variables: Iterable[Var]) -> str:
        types = []
        for variable in variables:
            self.names[variable] = str(len(self.names))
            types.append(repr(variable.aval))
        return " ".join(types)

    def use(self, atoms: Iterable[Var | Literal]) -> str:
        return " ".join(
            f"{x.aval!r}={digest_arrays([x.val])}" if isinstance(x, Literal) else self.names[x]
            for x in atoms
        )

    def equation(self, equation: JaxprEqn) -> str:
        name, params = equation.primitive.name, equation.params
        self.calls_python |= name in ("pure_callback", "io_callback")
        if name in _WITH_RULES:
            called = self.spell([x for x in params.values() if isinstance(x, Jaxpr | ClosedJaxpr)])
            settings = called + self.rule(equation, called)
        else:
            settings = self.spell([x for x in sorted(params.items()) if (name, x[0]) not in _IDLE])
        # An equation remembers some of JAX's settings, such as how random bits are made.
        context = _describe(equation.ctx)
        inputs, outputs = self.use(equation.invars), self.declare(equation.outvars)
        return f"{name} {settings} {context} {inputs} {outputs}"

    def rule(self, equation: JaxprEqn, called: str) -> str:
        if equation.primitive.name == "custom_vmap_call":
            rule = getattr(equation.params["rule"], "rule", object())
            return self.spell(rule if is_in_library(rule) else object())
        if self.derivatives == 0:
            return ""
        if equation.primitive.name == "custom_vjp_call":
            return self.spell(object())  # It cannot be read, so the program equals no other.
        rule = equation.params["jvp_jaxpr_fun"]
        name, run = f"{rule.debug_info.func_src_info} {called}", rule.call_wrapped
        if name in self.within:
            return ""
        try:
            jaxpr, constants, zeros = run(
                *[False] * (len(equation.invars) - equation.params["num_consts"])
            )
        except Exception as error:  # A rule may refuse; it says so when a derivative is taken.
            return type(error).__name__
        inner = digest(jaxpr, self.derivatives - 1, (*self.within, name))
        return self.spell([inner, constants, zeros])

    def spell(self, value: object) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Digest):
            self.objects += value.objects
            self.calls_python |= value.calls_python
            return value.text
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.spell, value))})"
        if isinstance(value, Jaxpr | ClosedJaxpr):
            jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
            inner = digest(jaxpr, self.derivatives, self.within)
            return self.spell([inner, getattr(value, "consts", ())])
        if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
            return digest_arrays([cast(jax.Array, value)])
        if isinstance(value, jax.core.Tracer):
            value = object()
        self.objects.append(value)
        return type(value).__name__
