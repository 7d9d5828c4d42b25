"""Constrained parameters, Newton's method and standard errors."""
