"""The nonparametric curve under a cutoff, an imperfect test or competing causes.

All are one problem: masses on cells, with each row's probability a ratio of two weighted sums of
them (Turnbull, 1976). The number of cells depends on the data, so nothing here can be traced.
"""
