"""Laboratory units: the `[experiment]` table."""
