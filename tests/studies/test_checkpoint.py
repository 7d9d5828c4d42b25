import functools
import itertools
import json
import os
import runpy
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv import _archives
from jaxsurv._studies import checkpoint, program
from jaxsurv._studies.records import library_versions

pytestmark = pytest.mark.jax_defaults

SAMPLE = Path(__file__).parents[1] / "samples" / "study-v1.npz"

# The function that made the sample: a change to its code would refuse the sample.
SOURCE = """
import jax
import jax.numpy as jnp
from jax.random import uniform

SCALE = 2.0
SETTINGS = {"shift": 1.0}

def simulate(key, n):
    return SCALE * uniform(key, (n,)) + SETTINGS["shift"]

def replicate(key, n):
    assert n > 1, f"{n:>3} is too few for {'an SD'!r}"
    x = simulate(key, n)
    moments = jnp.stack([(x**k).mean() for k in (1, 2)])
    spread = (lambda y, ddof=1: y.std(ddof=ddof) / n**0.5)
    return {"estimate": moments, "se": jnp.stack([spread(x), spread(x**2)]), "ends": x[:2]}
"""
SCENARIOS = {"n": [3]}


@pytest.fixture(scope="module")
def define(tmp_path_factory):
    """Makes the function `replicate` from source, as a user's script would."""
    folder, count = tmp_path_factory.mktemp("scripts"), itertools.count()

    def define(source=SOURCE):
        path = folder / f"script{next(count)}.py"
        path.write_text(source)
        namespace = {}
        exec(compile(source, path, "exec"), namespace)
        return namespace["replicate"]

    return functools.cache(define)


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copy(SAMPLE, tmp_path))


def rewrite_header(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    change(header)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def test_the_sample_loads_and_extends(define, stored):
    old = js.Study.load(stored)
    assert old.summary([2, 13 / 3]).used.tolist() == [40, 40]
    extended = js.monte_carlo(define(), 100, 7, {"n": [4, 3]}, stored)
    assert_frame_equal(extended.results, js.monte_carlo(define(), 100, 7, {"n": [4, 3]}).results)
    assert_frame_equal(js.Study.load(stored).results[:80], old.results, check_exact=True)
    assert [path.name for path in stored.parent.iterdir()] == [stored.name]


def test_asking_for_less_loses_nothing(define, stored):
    assert len(js.monte_carlo(define(), 10, 7, SCENARIOS, stored).results) == 20
    assert stored.read_bytes() == SAMPLE.read_bytes()
    js.monte_carlo(define(), 10, 7, {"n": [4]}, stored)
    assert js.Study.load(stored).summary().used.tolist() == [40, 40, 10, 10]


def test_stored_replicates_are_not_run_again(define, stored):
    archive = checkpoint.read(stored)
    archive.records["n=3"].whole().columns["estimate"][39] = 2.125
    checkpoint.write(stored, archive)
    assert js.monte_carlo(define(), 50, 7, SCENARIOS, stored).results.estimate[78] == 2.125


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"seed": 8}, "the seed was 7 and is now 8"),
        ("", "", {"precision": "float32"}, "the precision was float64 and is now float32"),
        ("ddof=1", "ddof=0", {}, "other results for 32 of"),
        ("SCALE = 2.0", "SCALE = 2.5", {}, "other results for 32 of"),
        ("1.0}", "1.001}", {}, "other results for 32 of"),
        ("1.0}", "1.001}", {"scenarios": {"n": [4]}}, "n=3 now gives other results"),
        (
            "key, n):\n    assert",
            "key, m):\n    n = m; assert",
            {"scenarios": {"m": [3]}},
            "cannot run",
        ),
    ],
)
def test_another_study_is_refused(define, stored, old, new, options, message):
    arguments = {"replicates": 60, "seed": 7, "scenarios": SCENARIOS, "checkpoint": stored}
    # As if this release had written it: across releases, a change of 0.003 SD counts as rounding.
    rewrite_header(
        stored, lambda header: header["scenarios"][0].update(versions=library_versions())
    )
    before = stored.read_bytes()
    with pytest.raises(ValueError, match=message):
        js.monte_carlo(define(SOURCE.replace(old, new)), **arguments | options)
    assert stored.read_bytes() == before


def test_comments_layout_and_harmless_settings_are_no_change(define, stored):
    source = SOURCE.replace(
        "def replicate(key, n):", '\n# Moved.\ndef replicate(\n key, n: int\n) -> dict:\n    "Doc."'
    ).replace("1.0}", "1.0, 'colour': 'red'}")
    assert len(js.monte_carlo(define(source), 41, 7, SCENARIOS, stored).results) == 82


def test_a_function_without_source_is_judged_by_its_results(stored):
    def typed_at_the_prompt(source):
        namespace = {}
        exec(compile(source, "<typed>", "exec"), namespace)
        return namespace["replicate"]

    with pytest.raises(ValueError, match="gives other results"):
        js.monte_carlo(typed_at_the_prompt(SOURCE.replace("f=1", "f=0")), 5, 7, SCENARIOS, stored)
    with pytest.raises(ValueError, match="other parameters or outputs"):
        js.monte_carlo(typed_at_the_prompt(SOURCE.replace(":2]", ":1]")), 5, 7, SCENARIOS, stored)
    js.monte_carlo(typed_at_the_prompt(SOURCE), 41, 7, SCENARIOS, stored)


@pytest.mark.parametrize(("drift", "accepted"), [(1e-4, True), (0.1, False)])
def test_an_upgrade_may_change_rounding_but_not_results(define, stored, drift, accepted):
    archive = checkpoint.read(stored)
    archive.records["n=3"].versions = "jaxsurv 0.0.1, JAX 0.9"
    archive.records["n=3"].whole().columns["estimate"][:] += drift
    checkpoint.write(stored, archive)
    if accepted:
        for replicates in (41, 42):
            js.monte_carlo(define(), replicates, 7, SCENARIOS, stored)
    else:
        with pytest.raises(ValueError, match=r"it ran with jaxsurv 0\.0\.1"):
            js.monte_carlo(define(), 41, 7, SCENARIOS, stored)


class Config:
    values = (1.0, 2.0)


def reads_config(key, which):
    # So rare that running stored replicates again would not show a change.
    draw = jax.random.uniform(key)
    return {"estimate": jax.numpy.where(draw < 1e-9, Config.values[which], draw)}


@pytest.mark.parametrize("asked", [[0, 1], [0], [-2]])
def test_every_stored_scenario_is_checked(tmp_path, monkeypatch, asked):
    js.monte_carlo(reads_config, 5, 0, {"which": [0, 1]}, tmp_path)
    js.monte_carlo(reads_config, 6, 0, {"which": asked}, tmp_path)
    monkeypatch.setattr(Config, "values", (1.0, 3.0))
    with pytest.raises(ValueError, match="in the scenario which=1 is not the same"):
        js.monte_carlo(reads_config, 5, 0, {"which": asked}, tmp_path)


def test_a_value_behind_a_label_is_checked_or_said_not_to_be(tmp_path):
    def study(**shifts):
        scenarios = {"shift": shifts}
        return js.monte_carlo(replicate, 3, 0, scenarios, tmp_path, traced="shift")

    def replicate(key, shift):
        return {"estimate": jax.random.uniform(key) + shift}

    study(large=5.0)
    with pytest.raises(ValueError, match="is not the same"):
        study(large=6.0)
    with pytest.warns(UserWarning, match='not checked .*: shift="large"'):
        study(small=1.0)


def test_another_way_to_run_the_same_study_resumes(tmp_path, monkeypatch):
    def replicate(key, shift):
        return {"estimate": jax.random.uniform(key) + shift}

    js.monte_carlo(replicate, 3, 0, {"shift": [0.3]}, tmp_path)
    js.monte_carlo(replicate, 4, 0, {"shift": [0.1 + 0.2]}, tmp_path, width=2)
    js.monte_carlo(replicate, 5, 0, {"shift": [0.3]}, tmp_path, traced="shift")
    monkeypatch.setattr(program, "platform", lambda: "another machine")
    js.monte_carlo(lambda key, shift: replicate(key, shift * 1), 6, 0, {"shift": [0.3]}, tmp_path)
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="setting of JAX"):
        js.monte_carlo(replicate, 7, 0, {"shift": [0.3]}, tmp_path)
    assert js.Study.load(tmp_path).summary().used.tolist() == [6]


def test_a_callback_is_judged_by_its_results(tmp_path, monkeypatch):
    def replicate(key):
        x = jax.random.uniform(key, dtype="float32")
        return {"estimate": jax.pure_callback(lambda x: x * Config.values[0], x, x)}

    js.monte_carlo(replicate, 3, checkpoint=tmp_path)
    js.monte_carlo(replicate, 4, checkpoint=tmp_path)
    monkeypatch.setattr(Config, "values", (3.0,))
    with pytest.raises(ValueError, match="other results for 4 of"):
        js.monte_carlo(replicate, 5, checkpoint=tmp_path)


def test_a_file_that_would_swell_is_refused_before_it_is_unpacked(stored, monkeypatch):
    with np.load(stored) as file:
        arrays = dict(file)
    np.savez_compressed(stored, **arrays | {"0.0": np.zeros(10**6)})
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_, **__: pytest.fail("unpacked"))
    with pytest.raises(ValueError, match=r"would unpack to 8,00"):
        js.Study.load(stored)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_is_kept(define, stored, mode):
    stored.chmod(mode)
    js.monte_carlo(define(), 41, 7, SCENARIOS, stored)
    assert stored.read_bytes() != SAMPLE.read_bytes() and stored.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("refusals", [2, 4])
def test_a_reader_holding_the_file_does_not_end_the_study(define, stored, monkeypatch, refusals):
    attempts, replace = itertools.count(), Path.replace

    def held(source, target):
        if next(attempts) < refusals:
            raise PermissionError("The file is being used by another process")
        return replace(source, target)

    monkeypatch.setattr(_archives, "_WAITS", (0, 0))
    monkeypatch.setattr(Path, "replace", held)
    js.monte_carlo(define(), 50, 7, SCENARIOS, stored)
    assert js.Study.load(stored).summary().used.tolist() == [50, 50]


def test_a_bad_file_is_refused_and_left_alone(define, stored):
    rewrite_header(stored, lambda header: header.update(version=2))
    with pytest.raises(ValueError, match="newer release"):
        js.Study.load(stored)
    np.savez(stored, header=np.array([{}], dtype=object))
    for contents in (stored.read_bytes(), SAMPLE.read_bytes()[:-200], b"time,event\n"):
        stored.write_bytes(contents)
        with pytest.raises(ValueError, match="damaged or cut short"):
            js.monte_carlo(define(), 50, 7, SCENARIOS, stored)
        assert stored.read_bytes() == contents


def test_a_failed_write_keeps_the_old_checkpoint(define, stored, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        js.monte_carlo(define(), 50, 7, SCENARIOS, stored)
    assert [path.read_bytes() for path in stored.parent.iterdir()] == [SAMPLE.read_bytes()]


def test_a_study_is_saved_with_its_labels(tmp_path):
    def replicate(key, shape, link):
        return {"estimate": link(jax.random.uniform(key, shape))}

    scenarios = {"shape": [(2,)], "link": [jax.numpy.log]}
    study = js.monte_carlo(replicate, 3, 2**70, scenarios, names=["a", "é"])
    study.save(tmp_path)
    assert_frame_equal(js.Study.load(tmp_path).results, study.results)
    assert len(js.monte_carlo(replicate, 4, 2**70, scenarios, tmp_path).results) == 8


def test_a_killed_study_resumes_to_an_unbroken_one(tmp_path):
    script, path = tmp_path / "script.py", tmp_path / "new" / "study.npz"
    script.write_text(
        f"{SOURCE}\nif __name__ == '__main__':\n    import jaxsurv, sys\n"
        "    jaxsurv.monte_carlo(replicate, 10**7, 7, {'n': [3]}, sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, script, path]) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.01)
        finally:
            process.kill()
    done = len(js.Study.load(path).results) // 2
    assert 0 < done < 10**7
    replicate = runpy.run_path(script)["replicate"]
    resumed = js.monte_carlo(replicate, done + 500, 7, SCENARIOS, path)
    unbroken = js.monte_carlo(replicate, done + 500, 7, SCENARIOS)
    assert_frame_equal(resumed.results, unbroken.results, check_exact=True)
