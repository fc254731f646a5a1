"""The SACC layout: all that the estimator and the likelihood share."""
