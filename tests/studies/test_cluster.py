import importlib
import os
import signal
import sys

import jax
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv._studies import cluster, program, run

pytestmark = pytest.mark.jax_defaults

distributed = pytest.importorskip("distributed")


def make_replicate():
    # A local function is sent by value: the workers cannot import this module.
    def replicate(key, shift):
        x = shift + jax.random.normal(key, (5,))
        return {"estimate": x.mean(), "se": x.std(ddof=1) / 5**0.5}

    return replicate


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_workers_may_die_and_the_numbers_stay(client, monkeypatch, tmp_path):
    def study(replicates, **options):
        scenarios = {"shift": [0.0, 1.0]}
        return js.monte_carlo(replicate, replicates, 5, scenarios, traced=["shift"], **options)

    replicate = make_replicate()
    expected = study(600).results
    monkeypatch.setattr(cluster, "_TASK_BYTES", 1000)
    assert_frame_equal(study(600, client=client).results, expected, check_exact=True)

    # Kill a worker that holds tasks, in the middle of a study that resumes a local run.
    study(50, checkpoint=tmp_path)
    workers = client.run(os.getpid)
    victim, arrivals = next(iter(workers)), []

    def kill_midway(saver):
        arrivals.append(saver)
        if len(arrivals) == 6:
            os.kill(workers[victim], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    with monkeypatch.context() as patch:
        patch.setattr(run._Saver, "note_change", kill_midway)
        survived = study(600, client=client, checkpoint=tmp_path)
    assert len(arrivals) > 12 and victim not in client.nthreads()
    assert_frame_equal(survived.results, expected, check_exact=True)

    client.cluster.scale(1)
    assert_frame_equal(study(600, client=client).results, expected, check_exact=True)


def test_tasks_fill_the_lanes_of_a_wide_worker(client):
    def widen():
        from unittest import mock

        from jaxsurv._compile import batching

        batching.spy = mock.patch.object(batching, "run_chunk", wraps=batching.run_chunk).start()
        mock.patch.object(batching, "_default_width", return_value=128).start()

    def counts():
        from unittest import mock

        from jaxsurv._compile import batching

        mock.patch.stopall()
        return [int(call.args[2]) for call in batching.spy.call_args_list]

    arguments = make_replicate(), 1000, 0, {"shift": [0.0]}
    client.wait_for_workers(1)
    client.run(widen)
    try:
        wide = js.monte_carlo(*arguments, client=client)
    finally:
        passes = sum(-(-count // 128) for own in client.run(counts).values() for count in own)
    assert passes == 8
    assert_frame_equal(wide.results, js.monte_carlo(*arguments).results)


def test_an_error_on_a_worker_reaches_the_caller(client):
    def replicate(key):
        assert os.getpid() == here, "only on a worker"
        return {"estimate": jax.random.uniform(key)}

    here = os.getpid()
    with pytest.raises(AssertionError, match="only on a worker"):
        js.monte_carlo(replicate, 10, client=client)


def test_workers_use_the_callers_random_bits(client):
    arguments = make_replicate(), 20, 0, {"shift": [0.0]}
    with jax.threefry_partitionable(False):
        here, there = js.monte_carlo(*arguments), js.monte_carlo(*arguments, client=client)
    assert_frame_equal(there.results, here.results, check_exact=True)


MODULE = """
import jax

BETA = 1.0

def traced(key):
    return {"estimate": BETA + jax.random.uniform(key)}

def called_back(key):
    x = jax.random.uniform(key, dtype="float32")
    return {"estimate": jax.pure_callback(lambda x: x + BETA, x, x)}
"""


@pytest.mark.parametrize(
    ("name", "elsewhere", "sign"),
    [
        ("traced", False, "traces another program"),
        ("traced", True, "gets other results"),
        ("called_back", False, "gets other results"),
    ],
)
def test_a_worker_with_an_old_module_is_refused(
    client, tmp_path, monkeypatch, name, elsewhere, sign
):
    label = f"simulation_{name}_{elsewhere}"
    (tmp_path / f"{label}.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: sys.path.append(str(tmp_path)))
    if elsewhere:
        monkeypatch.setattr(program, "platform", lambda: "another machine")
    module = importlib.import_module(label)
    replicate = getattr(module, name)
    first = js.monte_carlo(replicate, 5, client=client).results.estimate
    module.BETA = 5.0
    with pytest.raises(ValueError, match=sign):
        js.monte_carlo(replicate, 5, client=client)
    client.run(lambda: setattr(importlib.import_module(label), "BETA", 5.0))
    second = js.monte_carlo(replicate, 5, client=client).results.estimate
    assert (second - first).tolist() == pytest.approx([4] * 5)
