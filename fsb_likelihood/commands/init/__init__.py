"""`fsb init`: the recommended analysis of a SACC file, as an input file for cobaya-run."""
