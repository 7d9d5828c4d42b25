import dataclasses
import json
import os
import pickle
import subprocess
import sys
import tracemalloc
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._saving import tags
from tests import cases

SAMPLES = sorted(cases.SAMPLES.glob("fit-v*.jaxsurv"))
ELSEWHERE = """
import json, sys
import jaxsurv as js
from tests import cases
print(json.dumps([cases.describe(js.load(path, **cases.own())) for path in sys.argv[1:]]))
"""


def assert_described_alike(found, expected, tolerance):
    # A summary may gain lines, but keeps all that it had, in order.
    lines = iter(found["text"])
    assert found.keys() == expected.keys() and all(line in lines for line in expected["text"])
    for name in found.keys() - {"text"}:
        assert_allclose(found[name], expected[name], rtol=tolerance, atol=1e-12, err_msg=name)


def load_sample(path):
    own = cases.own()
    return js.load(path, **own | {"terms": [*own["terms"], cases.network()]})


def members(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json")), archive.read("arrays.bin")


def rewrite(path, document, arrays, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("fit.json", json.dumps(document))
        archive.writestr("arrays.bin", arrays)
    return path


@pytest.fixture(scope="module")
def saved(rates, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "rates.jaxsurv"
    rates.save(path)
    return path


def test_a_new_process_gives_the_same_results(cox, rates, curved, weibull, tmp_path):
    fits = {tmp_path / str(k): fit for k, fit in enumerate([cox, rates, curved, weibull])}
    for path, fit in fits.items():
        fit.save(path)
    done = subprocess.run(
        [sys.executable, "-c", ELSEWHERE, *fits],
        cwd=cases.SAMPLES.parents[1],
        capture_output=True,
        check=True,
        timeout=900,
    )
    for found, fit in zip(json.loads(done.stdout), fits.values(), strict=True):
        assert_described_alike(found, cases.describe(fit), 1e-12)
        assert found["text"] == cases.describe(fit)["text"]


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_a_sample_gives_what_it_gave_when_it_was_fitted(path, tmp_path):
    fit = load_sample(path)
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_described_alike(cases.describe(fit), expected, 1e-5)
    old, arrays = members(path)
    fit.save(tmp_path / "again", rows=old["rows"] is not None)
    new, again = members(tmp_path / "again")
    is_migrated = '"causes": {"tuple"' in json.dumps(old)
    if new["version"] == old["version"] and not is_migrated:
        assert new | {"written_by": ""} == old | {"written_by": ""}
        assert again == arrays or old["probe"] is not None


def test_the_tags_cover_every_field_and_the_samples_every_tag():
    stored = "".join(json.dumps(members(path)[0]) for path in SAMPLES)
    for part in tags.everything():
        names = getattr(part.kind, "_fields", None) or [
            f.name for f in dataclasses.fields(part.kind)
        ]
        assert {*part.fields.values()} == set(names)
        assert f'"tag": "{part.tag}"' in stored or part.tag == "spline-request"
    assert "jaxsurv._" not in stored


def test_rows_are_saved_only_when_asked(rates, saved, fit_rates, table, tmp_path):
    content = saved.read_bytes()
    assert sum(time.tobytes() in content for time in table["time"].to_numpy()) <= 2
    fit_rates(table.iloc[:50]).save(tmp_path / "fewer")
    assert len(members(tmp_path / "fewer")[1]) == len(members(saved)[1])
    bare = js.load(saved)
    calls = [bare.residuals, bare.plot_check, bare.likelihood_ratio_test, bare.constant_effect_test]
    calls += [lambda: bare.standardized_survival(5), lambda: bare.save(tmp_path / "x", rows=True)]
    for call in calls:
        with pytest.raises(js.DataError, match="not saved"):
            call()
    with pytest.warns(js.FitWarning, match="rug needs the rows"):
        bare.plot()
    assert js.compare(rates, bare)["delta_aic"].max() == 0


def test_saved_rows_do_all_that_the_fit_did(fit_rates, table, tmp_path):
    rows = table.assign(treated=table["treated"].map({0: "no", 1: "yes"}), secret="do not keep")
    fit = fit_rates(rows.set_axis([f"id{k}" for k in table.index]))
    fit.save(tmp_path / "fit", rows=True)
    assert b"do not keep" not in (tmp_path / "fit").read_bytes()
    again = js.load(tmp_path / "fit")
    pd.testing.assert_series_equal(again.residuals(), fit.residuals())
    for call in (
        js.Fit.likelihood_ratio_test,
        js.Fit.constant_effect_test,
        lambda fit: fit.survival_difference(5, by="treated"),
    ):
        pd.testing.assert_frame_equal(call(again), call(fit))


def test_a_fit_can_be_sent_between_processes(rates, saved):
    for fit in (js.load(saved), rates):
        sent = pickle.loads(pickle.dumps(fit))
        assert_described_alike(cases.describe(sent), cases.describe(fit), 0)
    pd.testing.assert_frame_equal(sent.likelihood_ratio_test(), rates.likelihood_ratio_test())


def test_a_step_band_needs_the_rows(step, tmp_path):
    step.save(tmp_path / "fit")
    with pytest.warns(js.FitWarning, match="rows=True"):
        frame = js.load(tmp_path / "fit").survival(5, {"x": 0})
    assert frame["estimate"].equals(step.survival(5, {"x": 0})["estimate"])
    assert frame["lower"].isna().all()


def test_own_classes_are_passed_to_load(weibull, tmp_path):
    path, own = tmp_path / "fit", cases.own()
    weibull.save(path)
    assert js.load(path, **own | {"link": cases.Extreme}).coef.equals(weibull.coef)
    for change, message in [
        ({"link": None}, "your own class 'Extreme'"),
        ({"terms": [cases.Shaped]}, "not just its class"),
        ({"terms": [cases.Shaped(jnp.sin)]}, "does not give the curves"),
    ]:
        with pytest.raises(js.DataError, match=message):
            js.load(path, **own | change)


def test_a_failed_save_leaves_the_old_file(cox, saved, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    (tmp_path / "fit").write_bytes(saved.read_bytes())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        cox.save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [saved.read_bytes()]


@given(share=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_a_cut_or_changed_file_never_gives_other_numbers(rates, saved, share, bit):
    content, path = bytearray(saved.read_bytes()), saved.with_name("harmed")
    place = int(share * len(content))
    path.write_bytes(content[:place])
    with pytest.raises(js.DataError, match="damaged or cut short"):
        js.load(path)
    content[place] ^= 1 << bit
    path.write_bytes(content)
    try:
        assert str(js.load(path)) == str(rates)  # a ZIP's dates are not checked, nor used
    except js.DataError as error:
        assert "damaged" in str(error)


def test_a_newer_file_is_refused(saved, tmp_path):
    document, arrays = members(saved)
    with pytest.raises(js.DataError, match=r"newer release.*Upgrade"):
        js.load(rewrite(tmp_path / "fit", document | {"version": 2}, arrays))


def test_loading_runs_no_code(saved, tmp_path):
    document, arrays = members(saved)
    marker = tmp_path / "ran"
    formula = f"Surv(time, died) ~ I(open({str(marker)!r}, 'w'))"
    for change in (
        {"formula": document["formula"] | {"formula": formula}},
        {"curves": {"part": {"tag": "pathlib:Path", "fields": {}}}},
        {"curves": {"own": {"class": "Path", "fields": {}}}},
    ):
        with pytest.raises(js.DataError):
            js.load(rewrite(tmp_path / "fit", document | change, arrays))
    (tmp_path / "fit").write_bytes(pickle.dumps(np.arange(3)))
    with pytest.raises(js.DataError, match="not a saved fit"):
        js.load(tmp_path / "fit")
    assert not marker.exists()


def test_a_small_file_cannot_take_much_memory(saved, tmp_path):
    document, arrays = members(saved)
    huge = {"array": {"dtype": "float64", "shape": [10**5, 10**4], "offset": 0}}
    whole = {"array": {"dtype": "float64", "shape": [len(arrays) // 8], "offset": 0}}
    paths = [
        rewrite(tmp_path / "shape", document | {"params": huge}, arrays),
        rewrite(tmp_path / "repeats", document | {"params": {"list": [whole] * 1000}}, arrays),
        rewrite(tmp_path / "packed", document, arrays + bytes(20_000_000), zipfile.ZIP_DEFLATED),
    ]
    tracemalloc.start()
    try:
        for path in paths:
            with pytest.raises(js.DataError, match="damaged"):
                js.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def test_parts_that_do_not_match_are_refused_at_once(saved, cox, tmp_path):
    document, arrays = members(saved)
    cox.save(tmp_path / "other")
    for change in ({"formula": members(tmp_path / "other")[0]["formula"]}, {"params": None}):
        with pytest.raises(js.DataError, match="damaged"):
            js.load(rewrite(tmp_path / "fit", document | change, arrays))
