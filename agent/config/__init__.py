"""The configuration: its keys, its file, and what can be wrong with it."""
