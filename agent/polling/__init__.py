"""Live readings: when to take them and whether to believe them."""
