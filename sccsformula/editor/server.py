"""The language server. It keeps the texts that the editor sends, connects to nothing and writes no file."""

from __future__ import annotations

import asyncio
import contextlib
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path
from pygments import token as tokens

from sccsformula.designs.reference import declarations
from sccsformula.editor import diagnostics, suggestions
from sccsformula.editor.cursor import Cursor, cursor_at
from sccsformula.editor.lexer import StudyLexer
from sccsformula.editor.outline import Outline
from sccsformula.editor.positions import Positions
from sccsformula.errors import FormulaError
from sccsformula.language.printer import name_text
from sccsformula.messages import Message
from sccsformula.study.statements import format_study
from sccsformula.version import __version__

# The pause in typing after which the whole study is checked.
PAUSE_SECONDS = 0.4
_SEVERITIES = {"error": types.DiagnosticSeverity.Error, "warning": types.DiagnosticSeverity.Warning}
_ITEM_KINDS = {
    "keyword": types.CompletionItemKind.Keyword,
    "call": types.CompletionItemKind.Function,
    "option": types.CompletionItemKind.Property,
    "value": types.CompletionItemKind.EnumMember,
    "name": types.CompletionItemKind.Variable,
    "column": types.CompletionItemKind.Field,
}
_COLOURS = {
    tokens.Comment.Single: "comment",
    tokens.Keyword: "keyword",
    tokens.Name.Attribute: "parameter",
    tokens.Name.Function: "function",
    tokens.Number: "number",
    tokens.String: "string",
}


@dataclass
class OpenStudy:
    uri: str
    version: int
    outline: Outline
    positions: Positions
    faults: Sequence[Message] = ()
    whole_check: asyncio.Future[None] | None = None

    def diagnostic(self, fault: Message) -> types.Diagnostic:
        start, end = (fault.span.start, fault.span.end) if fault.span else (0, 0)
        severity = _SEVERITIES.get(fault.severity, types.DiagnosticSeverity.Information)
        return types.Diagnostic(
            range=self.positions.range(start, end),
            message=str(fault),
            severity=severity,
            code=fault.code,
            source="sccsformula",
        )


class StudyServer(LanguageServer):
    def __init__(self) -> None:
        super().__init__("sccsformula", __version__, types.TextDocumentSyncKind.Full)
        self.documents: dict[str, OpenStudy] = {}
        self._checker = ThreadPoolExecutor(max_workers=1)

    def read(self, uri: str, version: int, text: str) -> None:
        """Show the faults of what has changed at once, and all of them when the typing pauses."""
        old = self.forget(uri)
        path = to_fs_path(uri) if uri.startswith("file:") else None
        positions = Positions(text, types.PositionEncodingKind(self.workspace.position_encoding).value)
        document = self.documents[uri] = OpenStudy(
            uri, version, Outline(text, Path(path) if path else None), positions
        )
        if old is None:
            self._publish(document, diagnostics.all_faults(document.outline))
        else:
            self._publish(document, diagnostics.faults_after_edit(document.outline, old.outline, old.faults))
            document.whole_check = asyncio.ensure_future(self._check_whole(document))

    def forget(self, uri: str) -> OpenStudy | None:
        document = self.documents.pop(uri, None)
        if document and document.whole_check:
            document.whole_check.cancel()
        return document

    async def _check_whole(self, document: OpenStudy) -> None:
        await asyncio.sleep(PAUSE_SECONDS)
        faults = await asyncio.wrap_future(self._checker.submit(diagnostics.all_faults, document.outline))
        self._publish(document, faults)

    def _publish(self, document: OpenStudy, faults: Sequence[Message]) -> None:
        document.faults = faults
        self.text_document_publish_diagnostics(
            types.PublishDiagnosticsParams(
                uri=document.uri, diagnostics=list(map(document.diagnostic, faults)), version=document.version
            )
        )

    def cursor(self, params: Any) -> tuple[OpenStudy, Cursor] | None:
        document = self.documents.get(params.text_document.uri)
        cursor = document and cursor_at(document.outline, document.positions.offset(params.position))
        return (document, cursor) if document and cursor else None


def _opened(ls: StudyServer, params: types.DidOpenTextDocumentParams) -> None:
    ls.read(params.text_document.uri, params.text_document.version, params.text_document.text)


def _changed(ls: StudyServer, params: types.DidChangeTextDocumentParams) -> None:
    if params.content_changes:
        ls.read(params.text_document.uri, params.text_document.version, params.content_changes[-1].text)


def _closed(ls: StudyServer, params: types.DidCloseTextDocumentParams) -> None:
    ls.forget(params.text_document.uri)
    ls.text_document_publish_diagnostics(
        types.PublishDiagnosticsParams(uri=params.text_document.uri, diagnostics=[])
    )


def _completions(ls: StudyServer, params: types.CompletionParams) -> list[types.CompletionItem]:
    if (found := ls.cursor(params)) is None:
        return []
    document, cursor = found
    place = document.positions.range(cursor.word.start, cursor.word.end)
    return [
        types.CompletionItem(
            label=own.name,
            kind=_ITEM_KINDS[own.kind],
            documentation=own.help or None,
            sort_text=f"{number:05}",
            text_edit=types.TextEdit(
                place, name_text(own.name) + ("=" if own.kind == "option" and cursor.following != "=" else "")
            ),
        )
        for number, own in enumerate(suggestions.suggestions(document.outline, cursor))
    ]


def _hover(ls: StudyServer, params: types.HoverParams) -> types.Hover | None:
    if (found := ls.cursor(params)) is None:
        return None
    document, cursor = found
    text = suggestions.help_at(document.outline, cursor)
    # As Markdown, a study's own text could make the editor fetch an image.
    contents = types.MarkupContent(types.MarkupKind.PlainText, text)
    return (
        types.Hover(contents, document.positions.range(cursor.word.start, cursor.word.end)) if text else None
    )


def _definition(ls: StudyServer, params: types.DefinitionParams) -> types.Location | None:
    if (found := ls.cursor(params)) is None:
        return None
    document, cursor = found
    token = suggestions.definition(document.outline, cursor)
    return types.Location(document.uri, document.positions.range(token.start, token.end)) if token else None


def _quick_fixes(ls: StudyServer, params: types.CodeActionParams) -> list[types.CodeAction]:
    if (document := ls.documents.get(params.text_document.uri)) is None:
        return []
    start, end = map(document.positions.offset, (params.range.start, params.range.end))
    return [
        types.CodeAction(
            title=fix.title,
            kind=types.CodeActionKind.QuickFix,
            diagnostics=[document.diagnostic(fault)],
            edit=types.WorkspaceEdit(
                changes={document.uri: [document.positions.edit(document.outline.source, fix.source)]}
            ),
        )
        for fault in document.faults
        if fault.span and fault.span.start <= end and start <= fault.span.end
        for fix in diagnostics.fixes(document.outline, fault)
    ]


def _formatting(ls: StudyServer, params: types.DocumentFormattingParams) -> list[types.TextEdit]:
    """A text that cannot be read is left as it is."""
    if document := ls.documents.get(params.text_document.uri):
        with contextlib.suppress(FormulaError):
            old, new = document.outline.source, format_study(document.outline.text)
            return [] if new == old else [document.positions.edit(old, new)]
    return []


def _colours(ls: StudyServer, params: types.SemanticTokensParams) -> types.SemanticTokens | None:
    """For editors that read no TextMate grammar. Each token's place is counted from the one before."""
    if (document := ls.documents.get(params.text_document.uri)) is None:
        return None
    data, last, kinds = list[int](), types.Position(0, 0), list(_COLOURS)
    for offset, kind, text in StudyLexer().get_tokens_unprocessed(document.outline.source):
        if kind in _COLOURS:
            start, end = map(document.positions.position, (offset, offset + len(text)))
            column = start.character - (last.character if start.line == last.line else 0)
            data += [start.line - last.line, column, end.character - start.character, kinds.index(kind), 0]
            last = start
    return types.SemanticTokens(data=data)


def serve() -> None:
    """Answer on standard input and output until the editor leaves."""
    server = StudyServer()
    server.feature(types.TEXT_DOCUMENT_DID_OPEN)(_opened)
    server.feature(types.TEXT_DOCUMENT_DID_CHANGE)(_changed)
    server.feature(types.TEXT_DOCUMENT_DID_CLOSE)(_closed)
    server.feature(
        types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["$", "(", "="])
    )(_completions)
    server.feature(types.TEXT_DOCUMENT_HOVER)(_hover)
    server.feature(types.TEXT_DOCUMENT_DEFINITION)(_definition)
    server.feature(
        types.TEXT_DOCUMENT_CODE_ACTION,
        types.CodeActionOptions(code_action_kinds=[types.CodeActionKind.QuickFix]),
    )(_quick_fixes)
    server.feature(types.TEXT_DOCUMENT_FORMATTING)(_formatting)
    legend = types.SemanticTokensLegend(list(_COLOURS.values()), [])
    server.feature(types.TEXT_DOCUMENT_SEMANTIC_TOKENS_FULL, legend)(_colours)
    output = sys.stdout.buffer
    # Whatever a plug-in prints would break the protocol.
    with contextlib.redirect_stdout(sys.stderr):
        declarations()  # This loads every term and design, for which the first completion would wait.
        server.start_io(sys.stdin.buffer, output)
