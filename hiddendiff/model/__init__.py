"""Models: state families, observation laws, priors, and their TOML form."""
