"""Plots of data and of fits. Only this package imports Matplotlib."""

from jaxsurv._plots.intervals import plot_intervals

__all__ = ["plot_intervals"]
