"""Serial lines: their ports, the timing of exchanges, which bytes are the reply, and whose turn it is."""
