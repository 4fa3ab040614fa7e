"""The command line. Each command has a module with a `main`, which returns whether it succeeded."""
