"""What several methods share. Nothing here knows any one method."""
