"""Which bytes are the reply: timeouts, echoes and heartbeats, late replies, and another master's frames."""
