"""The work behind each `fsb` command that is more than one call."""
