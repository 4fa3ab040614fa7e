"""A folder for each model, with all that knows it, and the interfaces that the rest of the agent sees."""
