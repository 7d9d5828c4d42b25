"""What is public is a promise. public-api.txt only grows: new options get a line of their own."""

import argparse
import dataclasses
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import jaxsurv as js
from docs import build_api
from jaxsurv._cli import _parser

PINNED = Path(__file__).with_name("public-api.txt")


def surface():
    for name in js.__all__:
        for inner, thing in build_api.members(name, getattr(js, name)):
            yield build_api.signature(inner, thing)
    yield from (f"Status.{status.name} = {status.value}" for status in js.Status)
    yield from (f"Solution.{f.name}" for f in dataclasses.fields(js.Solution) if f.name[0] != "_")
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            yield f"jaxsurv {command} {' '.join(action.option_strings) or action.dest}{choices}"


def extends(new, old):
    """Whether a signature takes every call that an older one took."""
    if old.endswith("}"):  # a flag's choices
        return new.startswith(f"{old[:-1]},")
    new = new.replace("*args, ", "")
    (name, _, after), (same, _, before) = (x.removesuffix(")").partition("(") for x in (new, old))
    (places, _, keywords), (old_places, _, old_keywords) = (
        x.partition("*, ") for x in (after, before)
    )
    kept = set(old_keywords.split(", ")) - {""} <= set(keywords.split(", "))
    return name == same and kept and f"{places}, ".startswith(old_places.removesuffix(", "))


def test_names_signatures_and_flags_are_pinned():
    current, pinned = set(surface()), set(PINNED.read_text("utf-8").splitlines())
    assert current <= pinned, "add the new lines to public-api.txt"
    assert [old for old in pinned - current if not any(extends(x, old) for x in current)] == []


def test_the_reference_is_complete_and_current():
    assert sorted(" ".join(build_api.SECTIONS.values()).split()) == sorted(js.__all__)
    page = Path(build_api.__file__).with_name("api.md").read_text("utf-8")
    assert page == build_api.page(), "run: python -m docs.build_api"


def test_types_are_shipped():
    assert (files("jaxsurv") / "py.typed").is_file()


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys
import jaxsurv as js
assert not {"jax", "numpy"} & set(sys.modules)
js.Model("cox", js.Step(), [js.Linear("x"), js.Smooth("w")]), js.maximize, js.Bootstrap(10)
assert not {"pandas", "matplotlib"} & set(sys.modules)
import jax
from jax._src.xla_bridge import backends_are_initialized
assert not backends_are_initialized() and not jax.config.jax_enable_x64
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
