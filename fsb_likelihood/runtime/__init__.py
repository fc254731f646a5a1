"""Errors, files, the cache and the machine's resources. No physics."""
