"""Pure codecs: bytes in, values out. No port, clock or thread."""
