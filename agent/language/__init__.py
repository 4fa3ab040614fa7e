"""All that an operator reads, in each language. The words are in `catalogue.toml`."""
