"""Tries each assumption of docs/meters.md on a real meter, by reading only."""
