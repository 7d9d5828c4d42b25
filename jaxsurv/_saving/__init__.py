"""The stored form of a fit. docs/results.md describes it."""

from jaxsurv._saving.contents import load, save

__all__ = ["load", "save"]
