"""The meters' side of the wire. It shares only the CRC with the drivers, so it cannot share their bugs."""
