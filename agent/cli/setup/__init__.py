"""The steps of `setup`. Each asks and changes the draft of the file; the host is changed only once all is agreed."""
