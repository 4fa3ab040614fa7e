"""The ledger's SQLite file: observations, the bookings made from them, and incidents."""
