"""Starting values, found from the data alone."""
