"""Cellular modems that dial in to a listening port."""
