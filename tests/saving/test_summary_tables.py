"""Every table of a summary can be exported."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

# With no censoring, the median of five times is the third.
TABLE = pd.DataFrame({"t": [1, 2, 3, 4, 5, 2, 4, 6, 8, 10], "arm": list("aaaaabbbbb")})


def exported(summary, **options):
    return pd.read_csv(io.StringIO(summary.to_csv(**options)), index_col=0)


def test_a_kaplan_meier_summary_exports_its_groups():
    summary = js.fit("Surv(t, 1) ~ strata(arm)", TABLE, baseline="step").summary()
    expected = {"events": {"a": 5, "b": 5}, "median": {"a": 3, "b": 6}}
    for table in (exported(summary), summary.to_frame()):
        assert table.index.name == "arm" and table[["events", "median"]].to_dict() == expected
    whole = js.fit("Surv(t, 1) ~ 1", TABLE[:5], baseline="step").summary()
    assert exported(whole).loc["all", "median"] == 3


def test_any_table_can_be_chosen():
    summary = js.fit("Surv(t, 1) ~ 1", TABLE, "lognormal").summary()
    logs = np.log(TABLE.t)
    assert exported(summary)["estimate"].item() == pytest.approx(logs.mean())
    assert exported(summary, table="parameters")["estimate"].item() == pytest.approx(
        logs.std(ddof=0)
    )
    with pytest.raises(ValueError, match="'curves', 'groups', not 'strata'"):
        summary.to_csv(table="strata")


def test_exports_hold_every_stratum_whatever_its_column_is_called():
    table = {"t": np.tile([1.0, 2, 3], 30), "rows": np.repeat(np.arange(30), 3)}
    summary = js.fit("Surv(t, 1) ~ strata(rows)", table, baseline="step").summary()
    assert list(exported(summary).index) == list(range(30))
    assert "\n29 & $3$" in summary.to_latex()
