"""Real time by Gauss collocation on finite elements, for any domain."""
