"""Whole studies, and replicates of the step baseline, on whatever device JAX finds."""

import jax
import numpy as np

import jaxsurv as js
from benchmarks import ours, samples
from benchmarks.measuring import Measurement, Work, peak_memory, timed

SIZES = (100, 200, 300, 400, 600, 800)


def _lu_song(key: jax.Array, n: int) -> dict[str, jax.Array]:
    design = js.designs.lu_song
    return ours._estimates(design.simulate(key, n), design.model())


def six_sizes(count: int = 1000) -> Measurement:
    """Once only: a second call would compile nothing."""
    seconds, study = timed(lambda: js.monte_carlo(_lu_song, count, 0, {"n": SIZES}, progress=False))
    means = study.summary(js.designs.lu_song.COEF)["mean"]
    return Measurement(seconds, seconds, peak_memory(), list(means))


def _ma_kosorok(key: jax.Array) -> dict[str, jax.Array]:
    data = js.designs.ma_kosorok.simulate(key, 400)
    return ours._estimates(data, js.designs.ma_kosorok.model(data.covariates["w"]))


def step_replicates(count: int = 1024) -> Work:
    """icenReg has no penalty, so the answers that are compared are those of fits with none."""

    def answer(_: js.Study) -> np.ndarray:
        table = {name: x[:400] for name, x in samples.ma_kosorok(400).items()}
        smooth = js.Smooth("w", knots=np.arange(2.0, 10), penalty=None)
        model = js.Model("cox", "step", [js.Linear("z1", "z2"), smooth])
        data = js.Data(table.pop("left"), table.pop("right"), covariates=table)
        return model.fit(data).params["coef"]

    return Work(lambda: js.monte_carlo(_ma_kosorok, count, progress=False), answer, count)
