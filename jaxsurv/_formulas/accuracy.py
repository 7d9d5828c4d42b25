"""The sensitivity and specificity of a test, as a formula gives them."""

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._formulas.columns import Table
from jaxsurv._formulas.expressions import Calculator
from jaxsurv._formulas.parsing import LeftSide
from jaxsurv._text import label

ROLES = ("sensitivity", "specificity")


def read_accuracy(response: LeftSide, table: Table) -> dict[str, np.ndarray]:
    """Both for each row, if either is given. The other is then 1."""
    parts, evaluate = response.parts, Calculator(table, {})
    if parts.keys().isdisjoint(ROLES):
        return {}
    found = {k: evaluate.numbers(parts[k]) if k in parts else np.ones(table.size) for k in ROLES}
    for role, values in found.items():
        if (bad := (values < 0) | (values > 1)).any():
            raise DataError(
                f"{role}={parts[role]} is outside 0 to 1 in {table.rows(bad)}, for example "
                f"{label(values[bad][0])}. Give a probability, such as 0.95, and not a percentage."
            )
    if (bad := found["sensitivity"] + found["specificity"] <= 1 + 1e-12).any():
        example = " and ".join(label(values[bad][0]) for values in found.values())
        raise DataError(
            f"The sensitivity and specificity sum to 1 or less in {table.rows(bad)}, for example "
            f"{example}: such a test is no better than chance. Give the chances of a correct "
            "result, not the error rates; or remove those rows."
        )
    return found
