"""Responses with several curves or several rows, written with public names alone."""

import jax.numpy as jnp

import jaxsurv as js


class IllnessAndDeath(js.Response):
    """Illness is found at visits, and may come unseen before a death at a known time."""

    columns = ("entry", "left", "right", "time", "dead")
    curves = ("ill", "dead", "dead_after")
    if_missing = {"right": jnp.inf}  # noqa: RUF012

    def entry(self, row):
        return row["entry"]

    def times(self, row):
        return [row["left"], row["right"], row["time"]]

    def loglik(self, row, ill, dead, dead_after):
        time, died = row["time"], row["dead"]

        def healthy(t):
            return ill.at(t).log_survival + dead.at(t).log_survival

        def onset(t):
            lasts = dead_after.at(time).log_survival - dead_after.at(t).log_survival
            return ill.at(t).hazard * jnp.exp(healthy(t) + lasts)

        fell_ill = js.integrate(onset, row["left"], jnp.minimum(row["right"], time))
        stayed = jnp.exp(healthy(time) + died * dead.at(time).log_hazard) * jnp.isinf(row["right"])
        either = stayed + fell_ill * jnp.exp(died * dead_after.at(time).log_hazard)
        return jnp.log(either) - healthy(row["entry"])


class Clayton(js.Response):
    """Two interval-censored times, joined by Clayton's copula."""

    columns = ("left", "right")
    unit = "id"
    if_missing = {"right": jnp.inf}  # noqa: RUF012

    def start(self):
        return {"theta": js.Positive(1.0)}

    def times(self, row):
        return [row["left"], row["right"]]

    def loglik(self, rows, curve, theta):
        known = jnp.isfinite(curve.log_survival)
        powers = jnp.exp(-theta * jnp.where(known, curve.log_survival, 0))
        both = (powers[:, 0, None] + powers[None, :, 1] - 1) ** (-1 / theta)
        both = both * known[:, 0, None] * known[None, :, 1]
        return jnp.log(both[0, 0] - both[0, 1] - both[1, 0] + both[1, 1])
