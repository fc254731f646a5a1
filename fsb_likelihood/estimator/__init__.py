"""From maps to bandpowers, windows and covariance. Imports neither CCL nor Cobaya."""
