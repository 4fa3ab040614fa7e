"""The kinds of port that the agent opens itself, and why one does not work."""
