"""Reading and checking each table of a problem."""
