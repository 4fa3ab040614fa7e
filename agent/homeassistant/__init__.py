"""Discovery and long-term statistics."""
