import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv._compile import batching


def collatz_steps(start):
    def step(state):
        value, count = state
        return jnp.where(value % 2, 3 * value + 1, value // 2), count + 1

    return jax.lax.while_loop(lambda state: state[0] > 1, step, (start, 0))[1]


def collatz_by_hand(value):
    count = 0
    while value > 1:
        value, count = 3 * value + 1 if value % 2 else value // 2, count + 1
    return count


@pytest.mark.parametrize("width", [None, 7, 256])
def test_items_of_unequal_length_come_back_in_order(width):
    starts = np.arange(1, 151)
    expected = [collatz_by_hand(start) for start in starts]
    assert js.batch_map(collatz_steps, starts, width=width).tolist() == expected
    traced = jax.jit(lambda xs: js.batch_map(collatz_steps, xs, width=width))
    assert traced(starts).tolist() == expected


def test_the_slowest_lanes_finish_in_a_narrow_batch():
    widths = []

    @jax.custom_batching.custom_vmap
    def watched(count):
        return count + 1

    @watched.def_vmap
    def _(width, batched, counts):
        def note(counts):
            widths.append(len(counts))
            return counts + 1

        return jax.pure_callback(note, counts, counts), True

    def count_to(limit):
        return jax.lax.while_loop(lambda count: count < limit, watched, 0 * limit)

    limits = np.where(np.arange(64) % 10 == 3, 50, np.arange(64) % 5)
    assert js.batch_map(count_to, limits, width=64).tolist() == limits.tolist()
    assert widths == 4 * [64] + 46 * [8]


def test_loops_inside_loops_and_branches_keep_their_answers_in_two_passes():
    def total(start):
        def add(state):
            steps = jax.lax.cond(state[0] % 3 > 0, collatz_steps, lambda x: 0 * x, state[0])
            return state[0] // 2, state[1] + steps

        return jax.lax.while_loop(lambda state: state[0] > 0, add, (start, 0))[1]

    def by_hand(x):
        return x and by_hand(x // 2) + (x % 3 > 0) * collatz_by_hand(x)

    assert js.batch_map(total, np.arange(99), width=64).tolist() == [*map(by_hand, range(99))]


def test_trees_keys_and_static_values_pass_through():
    def draw(item, scale, label):
        assert (item["name"], label) == ("shared", "static")
        value = scale * jax.random.normal(item["key"]) + item["shift"]
        return {"value": value, "next": jax.random.fold_in(item["key"], 1), "label": label}

    keys = jax.random.split(jax.random.key(0), 5)
    items = {"key": keys, "shift": np.arange(5.0), "name": "shared"}
    result = js.batch_map(draw, items, jnp.array(2.0), "static")
    assert_allclose(result["value"], 2 * jax.vmap(jax.random.normal)(keys) + np.arange(5))
    assert (result["next"] == jax.vmap(jax.random.fold_in, (0, None))(keys, 1)).all()
    assert result["label"] == "static"


def test_one_compilation_serves_every_length_and_argument(compilations):
    for length in (1, 3, 200):
        compilations.clear()
        xs = np.arange(float(length))
        scaled = js.batch_map(lambda x, factor: x * factor, xs, np.array(float(length)))
        assert_array_equal(scaled, xs * length)
        assert length == 1 or not compilations


@pytest.mark.parametrize("width", [None, 2])
def test_a_function_is_read_afresh_in_each_call(width):
    def scaled(x):
        return x * factor

    for factor in (2.0, 3.0):
        assert js.batch_map(scaled, np.ones(3), width=width).tolist() == [factor] * 3
        mapped = jax.vmap(lambda xs: js.batch_map(scaled, xs, width=width))(np.ones((1, 3)))
        assert mapped.tolist() == [[factor] * 3]


@pytest.mark.parametrize("partitionable", [False, True])
def test_the_callers_random_bits_reach_the_threads(partitionable):
    def draw(key):
        return jax.random.bits(key, (3,))

    keys = jax.random.split(jax.random.key(0), 50)
    with jax.threefry_partitionable(partitionable):
        assert_array_equal(js.batch_map(draw, keys), jax.vmap(draw)(keys))


def test_it_nests_and_differentiates_through_a_closure():
    def total(slope):
        def row(xs):
            return js.batch_map(lambda x: slope**2 * x, xs).sum()

        return js.batch_map(row, np.arange(6.0).reshape(2, 3)).sum()

    assert total(2.0) == 60
    assert jax.grad(total)(3.0) == 90


def test_large_results_shorten_the_chunks():
    sizes = []
    for rows, result in batching.stream_chunks(lambda x: jnp.full(2**18, x), np.arange(20.0)):
        assert_array_equal(result[:, -1], np.arange(20)[rows])
        sizes.append(len(result))
    assert sum(sizes) == 20 and max(sizes) <= 4


def test_a_constant_result_is_stacked_too():
    def item(x):
        return jnp.asarray(7)

    assert js.batch_map(item, np.ones(2)).tolist() == [7, 7]
    assert jax.jit(lambda xs: js.batch_map(item, xs, width=2))(np.ones(2)).tolist() == [7, 7]


def test_no_items_give_empty_results():
    assert js.batch_map(lambda x: jnp.outer(x, x), np.zeros((0, 3))).shape == (0, 3, 3)


@pytest.mark.parametrize("x64", [False, True])
def test_the_callers_precision_reaches_the_threads(x64):
    with jax.enable_x64(x64):
        result = js.batch_map(lambda x: (x + 1e-12) - x, np.ones(100))
    assert (np.asarray(result) > 0).tolist() == [x64] * 100


def test_progress_is_reported_in_the_callers_thread():
    calls = []
    js.batch_map(
        collatz_steps,
        np.arange(1, 301),
        progress=lambda done, total: calls.append((done, total, threading.get_ident())),
    )
    done, totals, threads = zip(*calls, strict=True)
    assert len(done) > 1 and list(done) == sorted(set(done)) and done[-1] == 300
    assert set(totals) == {300} and set(threads) == {threading.get_ident()}


def test_an_interrupt_stops_the_threads():
    def interrupt(done, total):
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        js.batch_map(collatz_steps, np.arange(1, 10**6), progress=interrupt)
    assert set(threading.enumerate()) <= before


def test_an_error_in_one_item_is_raised():
    with pytest.raises(Exception, match="seventy"):
        js.batch_map(lambda x: eqx.error_if(x, x == 70, "seventy"), np.arange(100))


@pytest.mark.parametrize(
    ("xs", "width", "message"),
    [
        ((np.ones(2), np.ones(3)), None, "share a leading axis"),
        (np.array(1.0), None, "share a leading axis"),
        ([1.0, 2.0], None, "share a leading axis"),
        (np.ones(2), 0, "at least 1"),
        (np.ones(2), 2.5, "whole number"),
    ],
)
def test_bad_arguments_are_named(xs, width, message):
    with pytest.raises(ValueError, match=message):
        js.batch_map(lambda x: x, xs, width=width)


def test_an_accelerator_gets_the_width_that_its_memory_allows(monkeypatch):
    class Accelerator:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**30}

    def width(size):
        def task(x):
            return jax.lax.cond(x > 0, lambda: (x * jnp.ones(size)).sum(), lambda: x)

        return batching._default_width(task, np.ones(4))

    monkeypatch.setattr(batching, "_devices", lambda: [Accelerator()])
    # Half of 1 GiB over 16 live arrays of 1 MiB.
    assert [width(size) for size in (8, 2**17, 2**27)] == [1024, 32, 1]


def test_several_devices_give_the_same_study():
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxsurv as js
from jaxsurv._compile import batching
used, run_chunk = set(), batching.run_chunk
batching.run_chunk = lambda *args: (used.update(args[2].devices()), run_chunk(*args))[1]
study = js.monte_carlo(lambda key: {"estimate": jax.random.uniform(key)}, 20000, 3)
print(len(used), repr(float(study.results.estimate.sum())))
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    study = js.monte_carlo(lambda key: {"estimate": jax.random.uniform(key)}, 20000, 3)
    assert output.stdout.split() == ["3", repr(float(study.results.estimate.sum()))], output.stderr
