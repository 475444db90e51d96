"""Real time: i ∂u/∂t is the left side of the equation in the user's convention."""
