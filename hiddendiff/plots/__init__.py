"""Figures, drawn from results alone. Each function returns a Matplotlib figure."""
