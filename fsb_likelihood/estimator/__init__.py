"""From maps to bandpowers and their windows. Imports neither CCL nor Cobaya."""
