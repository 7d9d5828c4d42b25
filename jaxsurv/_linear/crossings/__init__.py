"""Slopes as the zero crossings of a score of ranked rows, where no smooth likelihood exists."""
