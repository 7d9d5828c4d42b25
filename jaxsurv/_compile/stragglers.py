"""A second pass for the slowest lanes of a wide `vmap`.

Under `vmap` a loop runs in every lane until the slowest has finished. Here it stops when few are
left, and those go on in a narrow batch. Each lane takes the same steps as before.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, PyTree

from jaxsurv._compile.tracing import split

# The second pass is this many times narrower than the first.
NARROWING = 8
# In a narrower batch the lanes that it saves do not repay compiling each loop twice.
NARROWEST = 64

# Their inner programs are run as they stand, and not replaced by a rule.
_CONTAINERS = {"jit", "closed_call", "cond", "scan", "custom_jvp_call"}


def vmap_in_two_passes(function: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """`jax.vmap(function)(xs)`, for a result that is not to be differentiated."""

    def lane(x: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
        outputs = jaxpr_as_fun(_rewritten(closed))(*split(x)[0])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return jax.vmap(lane)(xs)


def _rewritten(closed: ClosedJaxpr) -> ClosedJaxpr:
    equations = [_equation(equation) for equation in closed.jaxpr.eqns]
    if all(new is old for new, old in zip(equations, closed.jaxpr.eqns, strict=True)):
        return closed
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def _equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name == "while" and not equation.effects:
        shapes = [atom.aval for atom in equation.invars]
        (loop,) = jax.make_jaxpr(_loop(**equation.params))(*shapes).eqns
        return equation.replace(primitive=loop.primitive, params=loop.params)
    if equation.primitive.name not in _CONTAINERS:
        return equation

    def inner(value: object) -> object:
        return _rewritten(value) if isinstance(value, ClosedJaxpr) else value

    params = {name: inner(value) for name, value in equation.params.items()}
    if "branches" in params:
        params["branches"] = tuple(map(inner, equation.params["branches"]))
    return equation if params == equation.params else equation.replace(params=params)


def _loop(
    cond_jaxpr: ClosedJaxpr, cond_nconsts: int, body_jaxpr: ClosedJaxpr, body_nconsts: int
) -> Callable[..., list[Array]]:
    """A `while` of the program, with its own rule for `vmap`."""
    fixed = cond_nconsts + body_nconsts
    # Loops inside it have a second pass only in its first, or the program would double with each.
    nested = _rewritten(body_jaxpr)

    def go_on(constants: list[Array], state: list[Array]) -> Array:
        return jaxpr_as_fun(cond_jaxpr)(*constants[:cond_nconsts], *state)[0]

    def advance(body: ClosedJaxpr, constants: list[Array], state: list[Array]) -> list[Array]:
        return jaxpr_as_fun(body)(*constants[cond_nconsts:], *state)

    def finish(constants: list[Array], state: list[Array]) -> list[Array]:
        step = functools.partial(advance, body_jaxpr, constants)
        return jax.lax.while_loop(functools.partial(go_on, constants), step, state)

    def advance_if(active: Array, constants: list[Array], state: list[Array]) -> list[Array]:
        moved = advance(nested, constants, state)
        return [jax.lax.select(active, new, old) for new, old in zip(moved, state, strict=True)]

    @jax.custom_batching.custom_vmap
    def loop(*arrays: Array) -> list[Array]:
        return finish(list(arrays[:fixed]), list(arrays[fixed:]))

    @loop.def_vmap
    def in_two_passes(width: int, batched: list[bool], *arrays: Array) -> tuple:
        few, constants = width // NARROWING, list(arrays[:fixed])
        axes = [0 if varies else None for varies in batched[:fixed]]
        state = [
            x if varies else jnp.broadcast_to(x, (width, *jnp.shape(x)))
            for x, varies in zip(arrays[fixed:], batched[fixed:], strict=True)
        ]

        def checked(state: list[Array]) -> tuple[Array, list[Array]]:
            return jax.vmap(go_on, (axes, 0))(constants, state), state

        active, state = jax.lax.while_loop(
            lambda last: jnp.sum(last[0]) > few,
            lambda last: checked(jax.vmap(advance_if, (0, axes, 0))(last[0], constants, last[1])),
            checked(state),
        )
        slow = jnp.argsort(~active)[:few]
        own = [x if axis is None else x[slow] for x, axis in zip(constants, axes, strict=True)]
        ends = jax.vmap(finish, (axes, 0))(own, [x[slow] for x in state])
        return [x.at[slow].set(end) for x, end in zip(state, ends, strict=True)], [True] * len(ends)

    return loop
