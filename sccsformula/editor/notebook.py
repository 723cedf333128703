"""The `%%sccs` cell of Jupyter and IPython."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sccsformula.data.io.source import is_expression
from sccsformula.editor.outline import Outline, Token
from sccsformula.errors import SccsError, UsageError
from sccsformula.language.lexical import quote
from sccsformula.study.results import Study
from sccsformula.study.runner import Runner
from sccsformula.study.statements.settings import DataStatement, TableStatement

# What messages and the report call a cell. Files are found from the working folder.
_NAME = Path("cell.sccs")


def register(shell: Any) -> None:
    from IPython.core.magic import no_var_expand

    # IPython would otherwise evaluate any {expression} on the first line.
    @no_var_expand
    def sccs(line: str, cell: str) -> Study | None:
        """Run the cell as a study, in which `data` and `table` may name the notebook's frames.

        With `%%sccs NAME`, the result is kept under that name as well.
        """
        name = line.strip()
        try:
            if name and not name.isidentifier():
                raise UsageError("Only a name for the result can follow %%sccs.", code="invalid-command")
            study = run_cell(cell, shell.user_ns)
        except SccsError as error:
            # IPython shows these lines in place of a traceback through the package.
            vars(error)["_render_traceback_"] = str(error).splitlines
            raise
        if name:
            shell.user_ns[name] = study
        return study

    shell.register_magic_function(sccs, "cell")


def run_cell(cell: str, variables: Mapping[str, Any]) -> Study:
    """A name is only ever looked up among the `variables`, and only a frame is taken."""
    outline = Outline(cell)
    text, frames = outline.source, {}
    for source in reversed(_bare_sources(outline)):
        if not _is_frame(variables.get(source.name)):
            known = [name for name, value in variables.items() if name[:1] != "_" and _is_frame(value)]
            listed = f" Its frames are {', '.join(known)}." if known else ""
            message = f"The notebook has no frame {source.name}.{listed} A file's name goes in quotes."
            raise UsageError(message, code="no-table")
        # The label stands where a file's name would, and says in the report where the data were.
        label = f"<{source.name}>"
        frames[label] = variables[source.name]
        text = text[: source.start] + quote(label, '"') + text[source.end :]
    with Runner(_NAME, None, None, None, text=text, frames=frames) as runner:
        return runner.write([runner.do(step) for step in runner.steps])


def _bare_sources(outline: Outline) -> list[Token]:
    """The `cases` of `data cases`, and of `table t = cases`."""
    found = []
    for entry in outline.entries:
        place = 1 if entry.kind is DataStatement else 3 if entry.kind is TableStatement else len(entry.tokens)
        source, *following = entry.tokens[place : place + 2] or [Token("", 0)]
        if source.name and not (following and following[0].text in ("(", "[")):
            found.append(source)
    return found


def _is_frame(value: Any) -> bool:
    libraries = (sys.modules.get(name) for name in ("pandas", "polars"))
    return any(own and isinstance(value, own.DataFrame) for own in libraries) or is_expression(value)
