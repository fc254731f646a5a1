"""The concepts and mathematics that the measurement and the theory share."""
