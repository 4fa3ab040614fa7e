"""A driver for each model, in terms of exchanges."""
