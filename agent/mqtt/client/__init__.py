"""The connection to the broker. It knows no meter."""
