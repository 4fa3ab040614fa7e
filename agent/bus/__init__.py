"""One serial line: opening, direction, silence, echo, and whose turn it is."""
