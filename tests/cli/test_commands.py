import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv._cli import main
from tests.formulas.test_visits import panel

FORMULA = "CurrentStatus(time, event) ~ germ_free"
ADDITIVE = (FORMULA, "--model", "additive")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.fixture(scope="module")
def mice():
    return js.datasets.load("mice")


@pytest.fixture(scope="module")
def fit(mice):
    return js.fit(FORMULA, mice, "additive")


def test_the_summary_goes_to_stdout(run, fit):
    assert run("fit", "example:mice", *ADDITIVE) == (0, f"{fit.summary()}\n", "")


def test_a_messy_file_and_standard_input_give_the_clean_fit_as_json(run, mice, fit, monkeypatch):
    messy = mice.assign(
        time=mice.time * 1.0, event=mice.event.map({0: "No", 1: "yes"}), seen="1/2/2020"
    )
    content = ("Mice\n\n" + messy.to_csv(sep=";", decimal=",", index=False)).encode("utf-16")
    Path("mice.txt").write_bytes(content)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    expected = {"coef": fit.coef.to_dict(), "se": fit.se.to_dict(), "loglik": fit.loglik}
    for source in ("mice.txt", "-"):
        status, out, err = run("fit", source, *ADDITIVE, "--json")
        assert (status, err) == (0, "")
        assert json.loads(out).items() >= (expected | {"converged": True, "n": 144}).items()


def test_the_bootstrap_shows_its_progress_on_stderr(run, mice):
    options = ("--se", "bootstrap:200", "--seed", "3", "--json", "--progress")
    status, out, err = run("fit", "example:mice", *ADDITIVE, *options)
    expected = js.fit(FORMULA, mice, "additive", se="bootstrap", seed=3)
    assert (status, json.loads(out)["se"]) == (0, expected.se.to_dict())
    assert "200/200" in err


def test_save_plot_and_predict(run, fit):
    assert run("fit", "example:mice", *ADDITIVE, "--save", "fit", "--plot", "fit.png")[0] == 0
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    Path("new.csv").write_text("germ_free\n0\n1\n")
    status, out, _ = run("predict", "fit", "new.csv", "--times", "500,700")
    assert status == 0
    expected = fit.survival([500, 700], {"germ_free": [0, 1]})
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected)
    out = run("predict", "fit", "new.csv", "--times", "500,700", "--json")[1]
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(out)), expected)
    assert "needs a FILE with the columns 'germ_free'" in run("predict", "fit", "--times", "1")[2]


def test_a_fit_that_diverges_warns_and_exits_with_3(run, mice):
    mice.assign(event=mice.event | mice.germ_free).to_csv("all.csv")
    status, out, err = run("fit", "all.csv", FORMULA, "--json")
    assert (status, json.loads(out)["se"]) == (3, {"germ_free": None})
    assert err.startswith("jaxsurv: warning: There are only events")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (("fit", "none.csv", FORMULA), 1, "none.csv: No such file"),
        (("fit", ".", FORMULA), 1, "error: .: "),
        (("fit", "example:rats", FORMULA), 1, "Choose from mice"),
        (("fit", "gap.csv", "time ~ germ_free"), 1, "left side must be"),
        (("fit", "gap.csv", FORMULA + " + Time"), 1, "Did you mean 'time'"),
        (("fit", "gap.csv", FORMULA), 1, "1 row (4). Fill in those values, or pass --missing drop"),
        (("fit", "gap.csv", FORMULA + " + dose"), 1, "with --decimal ','"),
        (("fit", "gap.csv", FORMULA, "--save", "gap.csv"), 1, "would replace the input"),
        (("fit", "gap.csv", FORMULA, "--encoding", "klingon"), 1, "no text encoding"),
        (("fit", "gap.csv", FORMULA, "--se", "bootstrap:1"), 1, "2 or more"),
        (("fit", "gap.csv", FORMULA, "--model", "frechet"), 2, "not one of additive, cox"),
        (("fit", "gap.csv", FORMULA, "--baseline", "spline:x"), 2, "spline:DF"),
        (("fit", "gap.csv", FORMULA, "--plot", "no/plot.png"), 2, "'no' does not exist"),
        (("predict", "gap.csv", "gap.csv", "--times", "1"), 1, "gap.csv"),
        (("predict", "fit", "gap.csv", "--times", "1;2"), 2, "not a list of numbers"),
        ((), 2, "COMMAND"),
    ],
)
def test_mistakes_get_a_message_and_a_status(run, words, status, message):
    Path("gap.csv").write_text("Title\ntime;event;germ_free;dose\n1;0;0;1,250\n2;1;;950\n3;1;1;1\n")
    found, out, err = run(*words)
    assert (found, out) == (status, "")
    assert message in err


def test_a_file_cannot_steer_the_terminal(run):
    Path("a.csv").write_text("id,time,event,\x1b[2J\n\x1b[31m,1,0,\n")
    err = run("fit", "a.csv", "CurrentStatus(time, event) ~ . + s(`\x1b[2J`, df=1)")[2]
    assert "\\x1b[2J" in err
    assert "\x1b" not in err


def python(*words, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "JAXSURV_"))}
    options = {"capture_output": True, "encoding": "utf-8", "timeout": 120, "check": True}
    root = Path(js.__file__).parents[1]
    return subprocess.run(
        [sys.executable, *words], env=environment | variables, cwd=root, **options
    )


def test_help_imports_nothing_slow():
    result = python("-X", "importtime", "-m", "jaxsurv", "fit", "--help")
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "CurrentStatus(time, event)" in result.stdout
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def test_no_cache_leaves_jaxs_folder_empty(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    result = python("-m", "jaxsurv", "fit", "example:mice", FORMULA, "--no-cache", **cache)
    assert "germ_free" in result.stdout and not list(tmp_path.iterdir())


def test_visits_and_start_stop_tables_fit_and_predict_along_a_path(run):
    visits, gaps = panel()
    visits.to_csv("visits.csv", index=False), gaps.to_csv("gaps.csv", index=False)
    low, high = 1 - gaps.groupby("dose").found.mean()
    common = "Interval(left, right) ~ dose", "--baseline", "constant:1", "--subject", "id", "--json"
    one = run("fit", "visits.csv", *common, "--visits", "time", "found", "--save", "fit")
    other = run("fit", "gaps.csv", *common, "--visits", "stop", "found", "--since", "time")
    assert json.loads(one[1])["coef"] == pytest.approx(json.loads(other[1])["coef"])
    Path("path.csv").write_text("plan,from,dose\nlate,0,0\nlate,2,1\n")
    path = "--subject", "plan", "--since", "from"
    (found,) = json.loads(run("predict", "fit", "path.csv", "--times", "3", *path, "--json")[1])
    assert (found["row"], found["estimate"]) == ("late", pytest.approx(low**2 * high, rel=1e-5))


@pytest.mark.parametrize("options", [(), ("--since", "start")])
def test_a_gap_among_visits_is_named_by_its_line(run, options):
    visits = panel()[0].assign(time=lambda x: x.time + 1, start=lambda x: x.time - 1)
    visits = visits.drop(columns=[] if options else "start").astype({"dose": float})
    visits.loc[30, "dose"] = None  # a subject's first visit; row 0 is on line 2
    visits.to_csv("visits.csv", index=False)
    words = "Interval(left, right) ~ dose", "--subject", "id", "--visits", "time", "found"
    status, _, err = run("fit", "visits.csv", *words, *options)
    assert status == 1 and "'dose' is missing in 1 row (32)" in err and "by their line" in err


def test_predict_names_a_row_by_its_line(run, fit):
    fit.save("fit")
    Path("new.csv").write_text("Title\n\nid,germ_free\n1,0\n2,\n")
    status, _, err = run("predict", "fit", "new.csv", "--times", "500")
    assert status == 1 and "missing in 1 row (5)" in err and "by their line" in err


def test_redirected_output_is_utf8_whatever_the_code_page(fit, tmp_path):
    fit.save(saved := tmp_path / "fit")
    (new := tmp_path / "new.csv").write_bytes("site,from,germ_free\nŁódź,0,1\n".encode())
    words = "predict", saved, new, "--times", "500", "--subject", "site", "--since", "from"
    out = python("-m", "jaxsurv", *words, PYTHONIOENCODING="cp1252").stdout
    assert list(pd.read_csv(io.StringIO(out))["row"]) == ["Łódź"]


@pytest.mark.parametrize(
    ("terms", "sites"),
    [
        ("site", ["01", "02", "03B"]),
        ("I(site == '02') + I(site in ['03B'])", ["01", "02", "03B"]),
        ("site", ["1.10", "1.1", "1.2"]),
        ("site", ["true", "false", "unsure"]),
        ("site", ["01/02/2020", "02/01/2020", "later"]),
        ("site", ["NA", "EU", "AS"]),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_text_labels_are_matched_as_the_file_spells_them(run, terms, sites):
    rows = {"t": [1, 3, 2, 6, 4, 12], "site": [site for site in sites for _ in "ab"]}
    js.fit(f"Surv(t, 1) ~ {terms}", rows, "exponential").save("fit")
    Path("new.csv").write_text(f"id,site\n1,{sites[0]}\n2,{sites[1]}\n")
    status, out, _ = run("predict", "fit", "new.csv", "--times", "2")
    # The mean times at the two sites are 2 and 4.
    known = pytest.approx([math.exp(-2 / 2), math.exp(-2 / 4)], rel=1e-5)
    assert status == 0 and list(pd.read_csv(io.StringIO(out))["estimate"]) == known


def test_strata_are_matched_as_the_file_spells_them(run):
    rows = {"t": [1, 3, 4, 6, 1, 2], "site": ["01", "01", "02", "02", "03B", "03B"]}
    js.fit("Surv(t, 1) ~ strata(site)", rows, baseline="step").save("fit")
    Path("new.csv").write_text("id,site\n1,01\n2,02\n")
    out = run("predict", "fit", "new.csv", "--times", "2")[1]
    assert list(pd.read_csv(io.StringIO(out))["estimate"]) == pytest.approx([0.5, 1])


def test_only_numeric_levels_may_be_spelt_in_another_way(run):
    rows = {"t": [1, 3, 2, 6], "code": [1, 1, 2, 2], "site": ["01", "01", "2B", "2B"]}
    Path("new.csv").write_text("code,site\n01.0,1\n")
    js.fit("Surv(t, 1) ~ C(code)", rows, "exponential").save("fit")
    assert ",0.36787" in run("predict", "fit", "new.csv", "--times", "2")[1]
    (fit := js.fit("Surv(t, 1) ~ site", rows, "exponential")).save("fit")
    assert "has the level '1'" in run("predict", "fit", "new.csv", "--times", "2")[2]
    with pytest.raises(js.DataError, match="Read the column as text"):
        fit.survival(2, {"site": [1]})
