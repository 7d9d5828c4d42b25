"""`frailty(id)` in a formula: its law, and the clusters that it names."""

from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Column, Table
from jaxsurv._formulas.syntax import Node, arguments
from jaxsurv._models.frailty import LAWS

KEY = "_frailty"  # of the clusters' codes, among the covariates of the array level


class Shared(NamedTuple):
    column: str
    law: str

    @classmethod
    def of(cls, calls: list[Node]) -> "Shared":
        if len(calls) > 1:
            raise DataError(
                "A formula may have one frailty(). For groups that hold whole clusters, pass "
                "cluster=, or make them a category."
            )
        call = calls[0]
        bound = arguments(call, *((("id", "law"), ()) if call.args[1:] else (("id",), ("law",))))
        law = bound.get("law", Node("constant", "gamma"))
        if bound["id"].kind != "column" or law.kind != "constant" or law.value not in LAWS:
            raise DataError(
                f"{call}: frailty() takes the column that labels the clusters and then, in "
                "quotes, the law: frailty(id), which is 'gamma', or frailty(id, 'normal')."
            )
        return cls(bound["id"].value, law.value)

    def clusters(self, table: Table) -> tuple[Column, np.ndarray]:
        """The distinct labels, and each row's place among them."""
        column = table[self.column]
        labels, codes = np.unique(column.values, return_inverse=True)
        return Column(column.name, column.kind, labels, column.levels), codes

    def check(self, table: Table, cluster: np.ndarray | None) -> None:
        labels, codes = self.clusters(table)
        if len(labels.values) < 2:
            raise DataError(
                f"{self.column!r} puts every row in one cluster, whose frailty cannot be told from "
                "the baseline. Take frailty() out of the formula."
            )
        if cluster is None:
            return
        first = cluster[np.unique(codes, return_index=True)[1]]
        if (split := cluster != first[codes]).any():
            raise DataError(
                f"cluster= parts {table.rows(split)} from others with the same {self.column!r}, "
                "which share their frailty. Give groups that hold whole clusters, or leave "
                "cluster= out: the frailty's clusters are already the units."
            )
