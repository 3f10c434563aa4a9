"""Self-contained HTML reports, and tables for other programs."""
