"""`jaxsurv.fit` and `Fit`: formulas, results, plots and saving, put together."""
