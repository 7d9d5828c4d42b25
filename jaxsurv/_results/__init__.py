"""Predictions, tests, residuals, warnings and the summary: functions of a fitted record."""
