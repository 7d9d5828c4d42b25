"""Checks of a fit against its rows, and the warnings that they give."""
