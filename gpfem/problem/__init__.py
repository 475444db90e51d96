"""What the user asks. Nothing here imports DOLFINx, so bad input is answered at once."""
