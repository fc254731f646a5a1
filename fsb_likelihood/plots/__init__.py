"""Pictures of data, chains and validation results."""
