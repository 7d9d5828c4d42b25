"""Current-status linear regression, with the law of the error unknown."""

from jaxsurv._linear.regression import LinearRegression

__all__ = ["LinearRegression"]
