"""The entry points for one model: fits, updates, likelihoods, and the screen that they share."""
