"""An export that fails leaves the older file as it was."""

import errno
import os
from contextlib import contextmanager

import jax
import pytest

import jaxsurv as js
from jaxsurv._cli import main

resource = pytest.importorskip("resource")

FORMULA = "CurrentStatus(time, event) ~ germ_free"


@contextmanager
def full_disk():
    """No file can grow beyond 20 bytes. Python ignores the signal, so a write raises."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture(scope="module")
def fit():
    return js.fit(FORMULA, js.datasets.load("mice"), "additive")


@pytest.fixture(scope="module")
def writers(fit):
    study = js.monte_carlo(lambda key: {"estimate": jax.random.normal(key)}, 4)
    return {
        "save": fit.save,
        "report": fit.report,
        "csv": fit.summary().to_csv,
        "latex": fit.summary().to_latex,
        "study csv": lambda path: study.to_csv(path, 0),
        "study latex": lambda path: study.to_latex(path, 0),
    }


@pytest.mark.parametrize("name", ["save", "report", "csv", "latex", "study csv", "study latex"])
def test_a_full_disk_keeps_the_older_file(writers, name, tmp_path):
    path = tmp_path / "result.html"
    writers[name](path)
    older = path.read_bytes()
    with pytest.raises(OSError) as failure, full_disk():
        writers[name](path)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(path))
    assert path.read_bytes() == older and list(tmp_path.iterdir()) == [path]


def test_a_full_disk_keeps_the_older_plot(tmp_path, capsys):
    words = ["fit", "example:mice", FORMULA, "--plot", str(path := tmp_path / "fit.svg")]
    assert main(words) == 0
    older = path.read_bytes()
    with full_disk():
        status = main(words)
    assert status == 1 and f"error: {path}: " in capsys.readouterr().err
    assert path.read_bytes() == older


def test_an_export_follows_a_link_and_keeps_the_mode(fit, tmp_path):
    (target := tmp_path / "a.csv").touch(0o640)
    (link := tmp_path / "link.csv").symlink_to(target)
    text = fit.summary().to_csv(link)
    assert link.is_symlink() and target.read_text() == text
    assert target.stat().st_mode & 0o777 == 0o640


def test_an_export_can_go_into_a_pipe(fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert fit.summary().to_csv(pipe) == reader.read()
