"""The commands, which MQTT and the command line share: their requests, their handlers and their queue."""
