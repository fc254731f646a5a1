"""`fsb report`: one page on a finished run."""
