"""Pictures of data and chains."""
