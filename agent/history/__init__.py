"""The hourly ledger, and what fills and empties it."""
