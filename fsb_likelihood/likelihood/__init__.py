"""From a SACC file and options to a likelihood, with no sampler."""
