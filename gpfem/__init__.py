"""Ground states of rotating Bose–Einstein condensates."""
