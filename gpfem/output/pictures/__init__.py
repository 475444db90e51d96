"""Pictures, drawn by one rank with no display. Matplotlib is slow to import: do so late."""
