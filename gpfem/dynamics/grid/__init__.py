"""Real time by splitting on an even grid, which follows the cloud and adapts to its waves."""
