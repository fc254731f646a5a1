"""Tests of the estimator, the covariance and the fit on an ensemble of mocks, and their report."""
