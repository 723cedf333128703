"""Formulas inside another Lark grammar.

The host grammar says `%import sccsformula.formula`; it may import `fragment` too.

    parser = host_parser('start: "fit" formula\\n%import sccsformula.formula')
    tree = FormulaTransformer(text).transform(parser.parse(text))
"""

from __future__ import annotations

from typing import Any

from lark import Lark
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from sccsformula.errors import SccsError
from sccsformula.language.lexical import Passage
from sccsformula.language.parser import NodeBuilder, grammar_directory

_PREFIX = "sccsformula__"


def grammar_loader(base_path: object, grammar_path: str) -> tuple[str, str]:
    """For Lark's `import_paths`: makes `%import sccsformula.RULE` work."""
    if grammar_path != "sccsformula.lark":
        raise FileNotFoundError(grammar_path)  # Lark then tries its next source.
    path = grammar_directory() / "formula.lark"
    return str(path), path.read_text(encoding="utf-8")


def host_parser(grammar: str, **options: Any) -> Lark:
    """An LALR parser for `grammar` that can import formulas and skips spaces and tabs.

    Line ends are left to the host, which may ignore them or give them a meaning.
    """
    paths = [grammar_loader, *options.pop("import_paths", [])]
    return Lark(f"{grammar}\n%ignore /[ \\t]+/\n", **{"parser": "lalr", **options, "import_paths": paths})


class FormulaTransformer(Transformer_NonRecursive):
    """Replaces imported rules by nodes that point into `text`. Subclass it for the host's own rules."""

    def __init__(self, text: str, file: str | None = None) -> None:
        super().__init__()
        self._builder = _HostBuilder(Passage(text, text, file))

    def __default__(self, data: str, children: list[Any], meta: Any) -> Any:
        _, imported, rule = data.rpartition(_PREFIX)
        return (
            getattr(self._builder, rule)(children) if imported else super().__default__(data, children, meta)
        )

    def transform(self, tree: Any) -> Any:
        try:
            return super().transform(tree)
        except VisitError as error:
            if isinstance(error.orig_exc, SccsError):
                raise error.orig_exc from None
            raise


class _HostBuilder(NodeBuilder):
    def __init__(self, passage: Passage) -> None:
        self._passage = passage

    def passage(self) -> Passage:
        return self._passage
