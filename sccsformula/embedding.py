"""Formulas inside another Lark grammar, which says `%import sccsformula.formula` or `.fragment`."""

from __future__ import annotations

from typing import Any

from lark import Lark, Tree, UnexpectedInput
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from sccsformula.errors import SccsError
from sccsformula.language.host_errors import PREFIX, formula_error
from sccsformula.language.lexical import Passage
from sccsformula.language.parser import NodeBuilder, grammar_directory

__all__ = ["FormulaTransformer", "grammar_loader", "host_parser", "parse"]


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
        Its `parse` reports faults as this module's `parse` does.

    Examples
    --------
    >>> parser = sf.embedding.host_parser('start: "fit" formula\\n%import sccsformula.formula')
    >>> len(parser.parse("fit event ~ age(3) | case(id)").children)
    1
    """
    paths = [grammar_loader, *options.pop("import_paths", [])]
    return _HostParser(
        f"{grammar}\n%ignore /[ \\t]+/\n", **{"parser": "lalr", **options, "import_paths": paths}
    )


def parse(parser: Lark, text: str, file: str | None = None, **options: Any) -> Tree:
    """Parse a host's text. A fault inside a formula raises a `FormulaError` that points into that text.

    That error is also the `UnexpectedInput` that Lark raised. A fault of the host's own is only that.

    Parameters
    ----------
    parser
        From `host_parser`, or a `Lark` of your own that has `grammar_loader`.
    text, file
        The text, and the name of its file, for errors.
    **options
        Passed to the parser's `parse`.

    Returns
    -------
    lark.Tree

    Examples
    --------
    >>> parser = sf.embedding.host_parser('start: "fit" formula\\n%import sccsformula.formula')
    >>> try:
    ...     sf.embedding.parse(parser, "fit event ~ age(3)", file="jobs.txt")
    ... except sf.FormulaError as error:
    ...     print(error.message.code, error.span.column)
    missing-design 19
    """
    read = super(_HostParser, parser).parse if isinstance(parser, _HostParser) else parser.parse
    try:
        return read(text, **options)
    except UnexpectedInput as error:
        passage, start = Passage(text, text, file), options.get("start")
        if isinstance(text, str) and (own := formula_error(parser, error, passage, start)):
            raise own from None
        # Lark then lists "**" among what it expected, and not a name that it made up for that sign.
        error._terminals_by_name = {terminal.name: terminal for terminal in parser.terminals}  # type: ignore[assignment]
        raise


class _HostParser(Lark):
    def parse(self, text: Any, start: str | None = None, on_error: Any = None) -> Any:
        return parse(self, text, start=start, on_error=on_error)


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
        _, imported, rule = data.rpartition(PREFIX)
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
