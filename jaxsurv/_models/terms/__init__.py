"""The terms whose sums are a model's predictors."""
