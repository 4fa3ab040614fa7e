"""`demo`: the real agent on simulated meters."""
