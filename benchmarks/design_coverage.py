"""The coverage of an index's direction by each kind of standard error, on Pordeli et al.'s design.

Run `python -m benchmarks.design_coverage [REPLICATES]`. It prints a Markdown table.
"""

import sys

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jaxsurv as js
from jaxsurv.designs import pordeli

MODEL = js.Model("additive", terms=[js.Linear("v1", "v2"), js.Index("x1", "x2", "x3")])
METHODS: dict[str, str | js.Bootstrap] = {
    "information": "information",
    "sandwich": "sandwich",
    "bootstrap": js.Bootstrap(50),
}


def replicate(key: PRNGKeyArray) -> dict[str, Array]:
    sample, draws = jax.random.split(key)
    solution = MODEL.fit(pordeli.simulate(sample, 400))
    trees = {name: js.standard_errors(solution, x, key=draws) for name, x in METHODS.items()}
    errors = {name: tree["index"]["direction"] for name, tree in trees.items()}
    direction = solution.params["index"]["direction"]
    missed = direction - np.array(pordeli.DIRECTION)
    return {"estimate": direction, "missed": missed, "converged": solution.converged, **errors}


def main(replicates: int) -> None:
    study = js.monte_carlo(replicate, replicates, progress=False)
    missed = study.output("missed")
    for name in METHODS:
        se = study.output(name)
        rates = ", ".join(f"{x:.3f}" for x in np.mean(abs(missed) <= 1.96 * se, axis=0))
        ratios = ", ".join(f"{x:.2f}" for x in np.median(se, axis=0) / np.std(missed, axis=0))
        print(f"| {name} | {rates} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
