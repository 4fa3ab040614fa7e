"""The ledger, what fills it, and the views of it."""
