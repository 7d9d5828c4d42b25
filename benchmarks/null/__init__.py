"""Whether p-values and intervals hold on tables that no model fits exactly.

The first part adds a coin toss to real and simulated tables, and counts how often it is significant
at 5% among the fits that did not warn. The second plants a strong effect in tables that suit the
model, and counts how often its 95% interval covers it. The exit code is 1 if any count is off.
"""
