"""Speed and size. Run with `make bench`; it needs Mosquitto and its clients."""
