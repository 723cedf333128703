"""Keeping the password of a database out of messages."""

from __future__ import annotations

import re
from urllib.parse import unquote

_HIDDEN = "***"
_PASSWORDS = (
    re.compile(r"(?:://|^)[^:/@\s]*:(?!//)(.+)@"),
    re.compile(r"(?:password|passwd|pwd|token|secret)\s*=\s*('[^']*'|[^&;\s]+)", re.IGNORECASE),
)


def without_password(text: str, address: str) -> str:
    """`text` without any password that `address`, a URL or a list of settings, holds."""
    found = [match for pattern in _PASSWORDS for match in pattern.findall(address)]
    for password in sorted({*found, *map(unquote, found)}, key=len, reverse=True):
        text = text.replace(password, _HIDDEN)
    return text
