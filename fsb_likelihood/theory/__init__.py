"""From a cosmology to bias-free templates, through CCL. Imports neither healpy nor Cobaya."""
