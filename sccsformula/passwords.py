"""Keeping the password of a database out of messages."""

from __future__ import annotations

import re
from urllib.parse import quote, quote_plus, unquote, unquote_plus

_HIDDEN = "***"
_KEY = r"pass(?:word|wd|phrase|code)|pwd|token|secret|(?:account|access|api|private)[_ ]?key"
_QUOTED = r"""\{(?:\}\}|[^}])*\}|'(?:\\.|''|[^'\\])*'|"(?:\\.|""|[^"\\])*\""""
# Without quotation marks, a password may hold anything, so it runs to the next setting.
_BARE = r".+?(?=(?:[;&\s]|%3B|%26)+[a-z_]+(?:=|%3D)|(?:;|%3B)[a-z ]+(?:=|%3D)|$)"
# Compiled when first used, since every start of the command imports this module.
_FORMS = (
    r"://[^:/\s]{0,200}:(?!//)(.{1,2000})@",
    # As me:password@host, or Oracle's me/password@host.
    r"^[\w.$-]+[:/](?![/\\])(.+)@",
    r"""(?<=["'`\s=:])[\w.$-]+[:/](?![/\\])(\S{1,200})@""",
    rf"""(?:{_KEY})(?:\s*=(?!=)|%3D|["']\s*:(?=\s*["']))\s*((?:{_QUOTED})(?![^;&,\s"'`}})])|{_BARE})""",
)


def _places(text: str) -> list[tuple[int, int]]:
    return [
        found.span(1) for form in _FORMS for found in re.finditer(form, text, re.IGNORECASE | re.MULTILINE)
    ]


def blanked(text: str) -> str:
    """`text` with a star for each character of a password, so that positions in it hold."""
    for start, end in _places(text):
        text = text[:start] + "*" * (end - start) + text[end:]
    return text


def without_password(text: str, address: str = "") -> str:
    """`text` without any password that it holds, or that it quotes from `address`."""
    kept, position = [], 0
    for start, end in sorted(_places(text)):
        if start >= position:
            kept += [text[position:start], _HIDDEN]
        position = max(position, end)
    text = "".join(kept) + text[position:]
    written = {address[start:end] for start, end in _places(address)}
    plain = {read(password) for password in written for read in (str, unquote, unquote_plus)}
    spellings = {write(password) for password in plain for write in (str, quote, quote_plus)}
    for password in sorted(spellings, key=len, reverse=True):
        text = text.replace(password, _HIDDEN)
    # A driver may cut a password at a mark that it takes for a separator, and quote one piece.
    for piece in {
        piece for password in plain for piece in re.split(r"""[\s&;=@/:?#,{}'"]""", password) if piece
    }:
        text = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", _HIDDEN, text)
    return text
