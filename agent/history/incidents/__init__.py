"""The log of what went wrong with each meter, and when."""
