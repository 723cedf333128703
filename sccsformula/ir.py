"""The nodes of a formula's tree. One that is built wrongly raises a `FormulaError`."""

from sccsformula.language.ir import (
    Binary,
    Call,
    Date,
    Formula,
    Fragment,
    Keyword,
    List,
    Member,
    Name,
    Node,
    Number,
    Part,
    Range,
    Sum,
    Text,
    Unary,
)

__all__ = [
    "Binary",
    "Call",
    "Date",
    "Formula",
    "Fragment",
    "Keyword",
    "List",
    "Member",
    "Name",
    "Node",
    "Number",
    "Part",
    "Range",
    "Sum",
    "Text",
    "Unary",
]
