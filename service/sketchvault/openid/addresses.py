"""Which addresses may be trusted with a token."""

from ipaddress import ip_address
from urllib.parse import urlsplit


def is_loopback(url: str) -> bool:
    try:
        host = urlsplit(url).hostname or ""
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


def is_protected(url: str) -> bool:
    """HTTPS, or HTTP that never leaves this machine."""
    try:
        parts = urlsplit(url)
        plain = url.isprintable() and "\\" not in url and parts.username is None and parts.port != 0
    except ValueError:
        return False
    secure = parts.scheme == "https" or (parts.scheme == "http" and is_loopback(url))
    return plain and secure and bool(parts.hostname)
