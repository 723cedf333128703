"""How soon `sccsformula lsp` answers on a study of 200 lines, through a client on standard input and output.

python -m benchmarks.editor_speed
"""

import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil
from lsprotocol import types
from pygls.lsp.client import LanguageClient

from benchmarks.sizes import is_tiny, sized

ROOT = Path(__file__).resolve().parents[1]
# Even when it is whole it has a fault, so every key has one to report.
TYPED = "model last = m0 + diag(delta=w0, kernel=band) | first() with vcov=robust"
TARGET_MS = 100


class Session:
    """One document in a server of its own."""

    def __init__(self, path):
        self.client = LanguageClient("test", "1")
        self.document = types.TextDocumentIdentifier(path.as_uri())
        self._version, self._published = 0, asyncio.Queue()

        @self.client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
        def published(params):
            self._published.put_nowait(params)

    async def __aenter__(self):
        await self.client.start_io(sys.executable, "-m", "sccsformula", "lsp", cwd=ROOT)
        await self.client.initialize_async(types.InitializeParams(types.ClientCapabilities()))
        self.client.initialized(types.InitializedParams())
        return self

    async def __aexit__(self, *error):
        await self.client.shutdown_async(None)
        self.client.exit(None)
        await self.client.stop()

    async def open(self, text):
        item = types.TextDocumentItem(self.document.uri, "sccs", self._version, text)
        self.client.text_document_did_open(types.DidOpenTextDocumentParams(item))
        return await self.diagnostics()

    async def change(self, text):
        self._version += 1
        document = types.VersionedTextDocumentIdentifier(version=self._version, uri=self.document.uri)
        changes = [types.TextDocumentContentChangeWholeDocument(text)]
        self.client.text_document_did_change(types.DidChangeTextDocumentParams(document, changes))
        return await self.diagnostics()

    async def diagnostics(self):
        """The next that are published for the latest text."""
        while (found := await self._published.get()).version != self._version:
            pass
        return found.diagnostics


def study(lines):
    """Every line is a statement, and two in five are models."""
    blocks = [
        f"let w{n} = {14 + n}\n"
        f"model m{n} = event ~ age(6) + expo(0:w{n}, 100:120) + pre(14) | case(id) + obs(start, end)\n"
        f"model s{n} = m{n} + diag(42) with vcov=robust\ncompare m{n}, s{n}\ncheck m{n}\n"
        for n in range(lines // 5)
    ]
    return 'data "cases.csv"\n' + "".join(blocks)


async def measure(path, text):
    """The wall and the server's CPU milliseconds of each answer."""
    found = {}
    async with Session(path) as session:
        client, document = session.client, session.document
        [server] = [own for own in psutil.Process().children() if own.cmdline()[-1:] == ["lsp"]]

        async def timed(name, request):
            wall, cpu = time.perf_counter(), sum(server.cpu_times()[:2])
            await request()
            spent = (time.perf_counter() - wall, sum(server.cpu_times()[:2]) - cpu)
            found.setdefault(name, []).append([1000 * seconds for seconds in spent])

        async def after_key(typed):
            place = types.Position(text.count("\n"), len(typed))
            await timed("Faults after a key", lambda: session.change(text + typed))
            await timed(
                "Completion",
                lambda: client.text_document_completion_async(types.CompletionParams(document, place)),
            )
            await timed("Hover", lambda: client.text_document_hover_async(types.HoverParams(document, place)))
            await timed(
                "Definition",
                lambda: client.text_document_definition_async(types.DefinitionParams(document, place)),
            )

        await timed("Opening", lambda: session.open(text))
        for end in range(2, len(TYPED) + 1, 2):
            await after_key(TYPED[:end])
        await timed("All faults, with the pause", session.diagnostics)
        formatting = types.DocumentFormattingParams(document, types.FormattingOptions(4, True))
        for _ in range(3):
            await timed("Formatting", lambda: client.text_document_formatting_async(formatting))
    return found


def main():
    text = study(sized(200, 5))
    if is_tiny():
        # Starting a server takes seconds, and tests/editor/test_server.py runs a `Session`.
        from sccsformula.study.validation import prepare_study

        assert not prepare_study(text).messages
        print(f"A study of {len(text.splitlines())} lines has no fault.")
        return
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "cases.csv").write_text("id,event,start,end,expo\n")
        found = asyncio.run(measure(Path(folder) / "study.sccs", text))
    print(f"Milliseconds; the target is {TARGET_MS}. Load: {psutil.getloadavg()[0]:.1f}\n")
    print("| Answer | Times | Wall, median | Wall, slowest | CPU, mean | CPU, slowest |\n|" + " --- |" * 6)
    for name, times in found.items():
        wall, cpu = zip(*times, strict=True)
        figures = (len(times), statistics.median(wall), max(wall), statistics.mean(cpu), max(cpu))
        print(f"| {name} | {' | '.join(f'{own:.0f}' for own in figures)} |")


if __name__ == "__main__":
    main()
