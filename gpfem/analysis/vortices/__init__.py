"""Finding vortices."""
