"""The analytic covariance of spectra and FSBs. `terms` adds it up; `wick` has N222 and N32.

Equation numbers are those of Harscouet et al. (arXiv:2409.07980). docs/method.md gives the whole method.
"""
