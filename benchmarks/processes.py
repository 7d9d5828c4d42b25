"""Whole processes on the mice data, from the interpreter's start to its exit."""

import importlib.util
import json
import os
import subprocess
import sys
from importlib.resources import files

from benchmarks.measuring import Missing, Work

_LIFELINES = """
import sys
import numpy as np, pandas as pd
from lifelines import WeibullAFTFitter
mice = pd.read_csv(sys.argv[1])
mice["left"] = np.where(mice["event"] == 1, 1e-8, mice["time"])
mice["right"] = np.where(mice["event"] == 1, mice["time"], np.inf)
mice = mice[["left", "right", "germ_free"]]
fit = WeibullAFTFitter().fit_interval_censoring(mice, "left", "right")
fit.print_summary()
print(-fit.params_["lambda_", "germ_free"] * np.exp(fit.params_["rho_", "Intercept"]))
"""


def _output(*arguments: object, **variables: str) -> str:
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=environment
    ).stdout


def command_line() -> Work:
    command = "-m", "jaxsurv", "fit", "example:mice", "CurrentStatus(time, event) ~ germ_free"
    return Work(
        lambda: _output(*command),
        lambda _: json.loads(_output(*command, "--json"))["coef"].values(),
    )


def lifelines_script() -> Work:
    if importlib.util.find_spec("lifelines") is None:
        raise Missing("lifelines is not installed")
    mice = files("jaxsurv") / "datasets" / "mice.csv"
    return Work(lambda: _output("-c", _LIFELINES, mice), lambda text: text.split()[-1:])
