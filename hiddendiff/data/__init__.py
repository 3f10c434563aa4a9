"""Series: reading them from files, transforming them, and checking them before a fit."""
