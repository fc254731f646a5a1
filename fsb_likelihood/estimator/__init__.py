"""From masked maps to bandpowers and their windows; `estimator` is the place to start.

Equation numbers are those of Harscouet et al. (arXiv:2409.07980). docs/method.md gives the whole method.
"""
