"""TLS for the connections to the broker and Home Assistant: whom to trust, and what to say when that fails."""

import ssl
from pathlib import Path


def trusting(ca_file: Path | None) -> ssl.SSLContext:
    """Make a context that trusts only the file's authorities, or else the system's. Host names are always verified."""
    context = ssl.create_default_context(cafile=ca_file)
    if ca_file:  # Python 3.13 would refuse a home-made authority for lacking a key usage.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def explain_distrust(server: str, error: ssl.SSLCertVerificationError, key: str) -> str:
    """Give the cause and the cure of a refused certificate. `key` is the setting that names the authority's file."""
    return (
        f"the certificate of {server} is not trusted: {error.verify_message}. Set {key} "
        "to its authority's, use the host name that it was made for, and check this host's date"
    )
