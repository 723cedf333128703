"""Passing over the functions and fitted models in an R file, on which rdata's own parser stops.

This leans on that parser's inner workings, so it is loaded only for such a file.
"""

from __future__ import annotations

from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject
from rdata.parser._xdr import ParserXDR

# R's type codes that rdata lacks, each with one that is laid out alike: the unbound value, the base
# namespace, a package, a persistent name, and raw bytes.
_STAND_INS = {252: 251, 250: 253, 248: 249, 247: 249, 24: 9}
_BYTE_CODE, _REPEAT, _FIRST_OF_REPEATED = 21, 243, 244
_PAIRS, _PAIRS_WITH_ATTRIBUTES = (2, 6), (239, 240)


class _WorkspaceParser(ParserXDR):
    def parse_R_object(self, *context: Any, **options: Any) -> RObject:
        with self.file.getbuffer() as stream:
            at = self.file.tell() + 3
            if at >= len(stream):
                raise EOFError("it ends within an object")
            stream[at] = _STAND_INS.get(stream[at], stream[at])
        return super().parse_R_object(*context, **options)

    def _parse_bytecode(self, references: Any, repeated: Any = None) -> Any:
        self.parse_int()
        self._skip_code(references)
        return None, []

    def _skip_code(self, references: list[RObject]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            self._skip_constant(references)

    def _skip_constant(self, references: list[RObject]) -> None:
        kind = self.parse_int()
        while kind in (_FIRST_OF_REPEATED, *_PAIRS, *_PAIRS_WITH_ATTRIBUTES):
            if kind == _FIRST_OF_REPEATED:
                self.parse_int()
                kind = self.parse_int()
            if kind in _PAIRS_WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)  # The tag, before the pair's head and tail.
            self._skip_constant(references)
            kind = self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
        elif kind == _BYTE_CODE:
            self._skip_code(references)
        else:
            self.parse_R_object(references)


def parse_workspace(data: bytes) -> RData:
    """`data` are what follows the mark of R's usual binary format."""
    parser = _WorkspaceParser(
        memoryview(data), expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP
    )
    try:
        return parser.parse_all()
    except (ValueError, IndexError):
        if parser.file.tell() >= len(data):
            raise EOFError("it ends within an object") from None
        raise
