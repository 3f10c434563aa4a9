"""Methods on a particle filter."""
