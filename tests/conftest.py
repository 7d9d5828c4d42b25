"""Settings and real data that every test module shares."""

import gc
import itertools
import json
import os
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from jaxsurv._compile.compiling import is_crowded

# The tests spend nearly all their time compiling, so they ask XLA for its least effort.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

pytest_plugins = ["tests.fits"]

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"
FINISHED = itertools.count()


@pytest.fixture(autouse=True)
def release_compiled_code():
    """jaxsurv drops only its own programs, and many tests compile with `jax.jit` itself."""
    yield
    if next(FINISHED) % 4 == 0 and is_crowded():
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def precision_of_jax(request):
    """Most tests turn float64 on, which users need not. The mark `jax_defaults` leaves it off."""
    jax.config.update("jax_enable_x64", not request.node.get_closest_marker("jax_defaults"))
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles."""
    events = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def real_file(name):
    if not (REAL_DATA / name).exists():
        pytest.skip("the reference data are not beside this checkout")
    return REAL_DATA / name


@pytest.fixture(scope="session")
def real_table():
    """Reads a reference table by file name."""
    return lambda name: pd.read_csv(real_file(name))


@pytest.fixture(scope="session")
def references():
    """Other packages' results on the reference tables."""
    return json.loads(real_file("references.json").read_text())


@pytest.fixture(scope="session")
def extensions():
    """R's fits of the tables in `extensions/`, by name."""
    return {x["id"]: x for x in json.loads(real_file("extensions/references.json").read_text())}


@pytest.fixture(scope="session")
def process_references():
    """R's fits of the reference tables with several states or several rows to a unit, by name."""
    return {x["id"]: x for x in json.loads(real_file("processes/references.json").read_text())}
