"""Users' files and configuration, turned into checked arrays."""
