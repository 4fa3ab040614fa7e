"""The connection to the broker, topics and payloads."""
