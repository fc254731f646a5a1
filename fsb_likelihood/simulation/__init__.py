"""Mock skies, ensembles of their measurements, and the tests made with them."""
