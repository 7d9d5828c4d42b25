"""Laws of the event time, given a baseline and predictors."""
