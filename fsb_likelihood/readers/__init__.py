"""Users' files and options, turned into checked arrays. Knows nothing of the estimator."""
