"""From many starts to the lowest minimum."""
