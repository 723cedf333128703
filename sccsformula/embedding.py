"""Formulas inside another Lark grammar, which says `%import sccsformula.formula` or `.fragment`."""

from __future__ import annotations

from typing import Any

from lark import Lark
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from sccsformula.errors import SccsError
from sccsformula.language.lexical import Passage
from sccsformula.language.parser import NodeBuilder, grammar_directory

__all__ = ["FormulaTransformer", "grammar_loader", "host_parser"]

_PREFIX = "sccsformula__"


def grammar_loader(base_path: object, grammar_path: str) -> tuple[str, str]:
    """For Lark's `import_paths`: makes `%import sccsformula.RULE` work.

    Parameters
    ----------
    base_path, grammar_path
        What Lark asks for.

    Returns
    -------
    tuple of str
        The path and the text of the formula grammar.

    Examples
    --------
    >>> import lark
    >>> grammar = 'start: formula\\n%import sccsformula.formula\\n%ignore " "'
    >>> parser = lark.Lark(grammar, parser="lalr", import_paths=[sf.embedding.grammar_loader])
    >>> print(parser.parse("event ~ age(3) | case(id)").data)
    start
    """
    if grammar_path != "sccsformula.lark":
        raise FileNotFoundError(grammar_path)  # Lark then tries its next source.
    path = grammar_directory() / "formula.lark"
    return str(path), path.read_text(encoding="utf-8")


def host_parser(grammar: str, **options: Any) -> Lark:
    """A parser that can import formulas, and skips spaces and tabs.

    Parameters
    ----------
    grammar
        The host's Lark grammar. Line ends are left to it, to ignore or to give a meaning.
    **options
        Passed to `lark.Lark`. The parser is LALR by default.

    Returns
    -------
    lark.Lark

    Examples
    --------
    >>> parser = sf.embedding.host_parser('start: "fit" formula\\n%import sccsformula.formula')
    >>> len(parser.parse("fit event ~ age(3) | case(id)").children)
    1
    """
    paths = [grammar_loader, *options.pop("import_paths", [])]
    return Lark(f"{grammar}\n%ignore /[ \\t]+/\n", **{"parser": "lalr", **options, "import_paths": paths})


class FormulaTransformer(Transformer_NonRecursive):
    """Replaces imported rules by the nodes of a `Formula`. Subclass it for the host's own rules.

    Parameters
    ----------
    text
        The text that was parsed, into which the nodes and errors point.
    file
        The name of its file, for errors.

    Examples
    --------
    >>> parser = sf.embedding.host_parser('start: "fit" formula\\n%import sccsformula.formula')
    >>> text = "fit event ~ age(3) | case(id)"
    >>> print(*sf.embedding.FormulaTransformer(text).transform(parser.parse(text)).children)
    event ~ age(3) | case(id)
    """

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
