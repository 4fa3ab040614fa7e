"""Whom a TLS connection trusts."""

import ssl
from pathlib import Path


def trusting(ca_file: Path | None) -> ssl.SSLContext:
    """The system's authorities, or only the file's. The chain and the host name are verified either way."""
    context = ssl.create_default_context(cafile=ca_file)
    if ca_file:  # Python 3.13 would refuse a home-made authority for lacking a key usage
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def explain_distrust(server: str, error: ssl.SSLCertVerificationError, key: str) -> str:
    return (
        f"the certificate of {server} is not trusted: {error.verify_message}. Set {key} "
        "to its authority's, use the host name that it was made for, and check this host's date"
    )
