"""The read-only site. A request reads memory and the ledger, and never touches a bus."""
