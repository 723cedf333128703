"""Write the tables of arguments in language.md from the declarations: python docs/argument_tables.py"""

from pathlib import Path

import sccsformula as sf

PAGE = Path(__file__).with_name("language.md")
MARK = "<!-- argument_tables.py writes the rest of this page. -->\n"
HEADINGS = {
    "response": "Arguments of responses",
    "term": "Arguments of terms",
    "shape": "Arguments of shapes",
    "design": "Arguments of designs",
    "modifier": "Arguments of modifiers",
}


def row(*cells: str) -> str:
    return "".join(f"| {cell} " if cell else "| " for cell in cells) + "|"


def argument_row(argument: sf.Argument) -> str:
    name = argument.name + ("..." if argument.repeated else "" if argument.positional else "=")
    kinds = [] if argument.kind == "word" else [argument.kind]
    kinds += [f"`{choice}`" for choice in argument.choices]
    default = "required" if argument.required else ""
    if not (argument.required or argument.repeated or argument.default is None):
        default = f"`{str(argument.default).lower()}`"
    return row("", f"`{name}`", ", ".join(kinds), default, argument.help)


def table(place: str) -> str:
    names: dict[tuple, list[str]] = {}
    for call in sf.declarations():
        if call.place == place:
            names.setdefault((call.help, call.arguments), []).append(f"`{call.name}()`")
    rows = [row("Call", "Argument", "Kind", "Default", "Meaning"), row(*["---"] * 5)]
    for (meaning, arguments), alike in names.items():
        rows += [row(", ".join(alike), "", "", "", meaning), *map(argument_row, arguments)]
    return "\n".join(rows)


def current_page() -> str:
    prose = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    return prose + MARK + "".join(f"\n### {title}\n\n{table(place)}\n" for place, title in HEADINGS.items())


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
