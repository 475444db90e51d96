"""Python in, objects out."""
