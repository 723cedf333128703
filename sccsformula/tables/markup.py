"""A table as LaTeX and as Markdown."""

from __future__ import annotations

import re

from sccsformula.tables.model import PaperTable, clean

# A bracket or a star that opens a row would be read as part of the line break before it.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"≥": r"$\geq$", "≤": r"$\leq$"}
)
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|~$&#@]")
_OPENS_BLOCK = re.compile(r"^([0-9]*)([-+=.)])")


def _latex(text: str) -> str:
    return clean(text).translate(_LATEX)


def latex_bytes(table: PaperTable) -> bytes:
    width = len(table.header)
    lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}[htbp]", r"\centering\small"]
    if table.title:
        lines.append(rf"\caption{{{_latex(table.title)}}}")
    if width:
        columns = ("l" * table.text_columns).ljust(width, "r")
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
        lines += [" & ".join(map(_latex, table.header)) + r" \\", r"\midrule"]
        for row in table.rows:
            cells = list(map(_latex, table.cells(row)))
            if row.is_heading:
                cells = [rf"\multicolumn{{{width}}}{{l}}{{\textbf{{{cells[0]}}}}}"]
            lines.append(r"\quad " * row.indent + " & ".join(cells) + r" \\")
        lines += [r"\bottomrule", r"\end{tabular}"]
    lines += [rf"\par\smallskip{{\raggedright\footnotesize {_latex(text)}\par}}" for text in table.remarks]
    return "\n".join([*lines, r"\end{table}", ""]).encode()


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", clean(text).strip())


def markdown_bytes(table: PaperTable) -> bytes:
    width = len(table.header)
    rows = [list(map(_markdown, table.header))]
    rows.append([":---" if k < table.text_columns else "---:" for k in range(width)])
    for row in table.rows:
        first, *others = map(_markdown, table.cells(row))
        rows.append([f"**{first}**" if row.is_heading else "&emsp;" * row.indent + first, *others])
    blocks = [f"**{_markdown(table.title)}**"] if table.title else []
    if width:
        blocks.append("\n".join(f"| {' | '.join(cells)} |" for cells in rows))
    blocks += [_OPENS_BLOCK.sub(r"\1\\\2", _markdown(remark)) for remark in table.remarks]
    return ("\n\n".join(blocks) + "\n").encode()
