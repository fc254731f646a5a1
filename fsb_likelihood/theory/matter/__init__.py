"""Models of the matter spectrum and bispectrum in three dimensions."""
