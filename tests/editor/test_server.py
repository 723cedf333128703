"""`sccsformula lsp`, through pygls's client over standard input and output."""

import asyncio
import sys

import pytest
from lsprotocol import types

from benchmarks.editor_speed import Session
from sccsformula import cli
from sccsformula.editor.positions import Positions

LINES = [
    '\ufeffdata "cases.csv"',
    "let w = 28",
    'model m = event ~ expo(0:w) | case(id) + where(town == "😀") + frist()',
    "check   m",
]


def span(place):
    return place.start.line, place.start.character, place.end.line, place.end.character


async def edit_a_study(folder):
    async with Session(folder / "study.sccs") as session:
        client, document = session.client, session.document
        [fault] = await session.open("\r\n".join(LINES))
        column = LINES[2].index("frist") + 1  # The face is two units of UTF-16.
        assert (fault.code, *span(fault.range)[:2]) == ("unknown-part", 2, column)

        context = types.CodeActionContext([fault])
        [action] = await client.text_document_code_action_async(
            types.CodeActionParams(document, fault.range, context)
        )
        [edit] = action.edit.changes[document.uri]
        assert (span(edit.range), edit.new_text) == ((2, column + 1, 2, column + 3), "ir")

        place = types.Position(2, LINES[2].index("0:w"))
        items = await client.text_document_completion_async(types.CompletionParams(document, place))
        assert {"town", "w"} <= {item.label for item in items}
        hover = await client.text_document_hover_async(types.HoverParams(document, types.Position(2, 19)))
        assert hover.contents.value.startswith("expo(")
        found = await client.text_document_definition_async(
            types.DefinitionParams(document, types.Position(3, 8))
        )
        assert span(found.range) == (2, 6, 2, 7)

        colours = await client.text_document_semantic_tokens_full_async(types.SemanticTokensParams(document))
        assert list(colours.data[:15]) == [0, 1, 4, 1, 0, 0, 5, 11, 5, 0, 1, 0, 3, 1, 0]

        formatting = types.DocumentFormattingParams(document, types.FormattingOptions(4, True))
        [edit] = await client.text_document_formatting_async(formatting)
        assert (span(edit.range), edit.new_text) == ((3, 6, 3, 9), "m\r\n")

        mended = "\n".join(LINES).replace("frist", "first")
        assert not await session.change(mended)
        # What an edit does to the statements below it comes once the typing pauses.
        assert not await session.change(mended.replace("28", '"x"'))
        assert len(await session.diagnostics()) == 1
        assert await session.change('model m = event ~ expo("')
        assert not await client.text_document_formatting_async(formatting)


def test_a_session(tmp_path):
    (tmp_path / "cases.csv").write_text("id,event,town\n")
    asyncio.run(asyncio.wait_for(edit_a_study(tmp_path), 120))
    assert [path.name for path in tmp_path.iterdir()] == ["cases.csv"]


@pytest.mark.parametrize(("encoding", "units"), [("utf-8", 8), ("utf-16", 4), ("utf-32", 3)])
def test_positions_in_each_encoding(encoding, units):
    positions = Positions("a\r\n😀é\u0100x\rb", encoding)
    assert positions.position(5) == types.Position(1, units)
    assert [positions.offset(positions.position(offset)) for offset in range(9)] == list(range(9))


def test_without_pygls_the_command_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pygls", None)
    assert cli.main(["lsp"]) == 2
    assert "sccsformula[editor]" in capsys.readouterr().err
