"""Requests and their handlers. MQTT and the command line are two doors to them."""
