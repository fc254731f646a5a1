"""Mock skies, and ensembles of their measurements."""
