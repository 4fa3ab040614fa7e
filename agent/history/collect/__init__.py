"""Fills the ledger from live readings and archives, and keeps its bookings up to date."""
