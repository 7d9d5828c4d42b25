"""Try every family, baseline, term, kind of row and standard error: `python -m tests.sweep`.

A second, smaller product tries what may be added to a model, such as a frailty or a cutoff. Each
cell is fitted to a table drawn from its own model, and ends in one of four ways:

    sound     it converges near the truth, with usable standard errors and predictions
    flagged   it does not, and each fault has a FitWarning about that fault
    refused   the manual says that it does not exist, and an error names a model that does
    broken    anything else: another exception, or a bad number with no warning that fits it
"""
