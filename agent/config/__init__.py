"""Loads the configuration's file, and says what is wrong with it. Its keys are in `agent.settings`."""
