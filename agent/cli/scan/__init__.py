"""Finds meters on a port of which nothing is known, and words their configuration."""
