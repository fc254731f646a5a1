"""The Cobaya components. Their options and defaults are in the yaml files beside them."""
