"""Small helpers that know nothing of meters."""
