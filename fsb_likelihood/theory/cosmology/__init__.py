"""From cosmological parameters to distances, growth and the linear spectrum."""
