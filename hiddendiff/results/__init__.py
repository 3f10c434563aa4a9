"""The container that every method returns, and the one place that knows ArviZ's version."""
