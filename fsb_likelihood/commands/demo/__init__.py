"""`fsb demo`: a whole analysis of a mock whose truth is known."""
