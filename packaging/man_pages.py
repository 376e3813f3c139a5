"""Write the man pages into a folder: those of the commands from their own definitions, and
throttled.toml(5) from the manual."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import click
from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

from throttled import __version__
from throttled.ctl.cli import main as throttlectl
from throttled.daemon.cli import main as throttled

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = {
    "throttled.8": "rate-limit daemon for Dovecot, Postfix and Python mail workers",
    "throttlectl.8": "see, explain, undo and tune what throttled does",
    "throttled.toml.5": "the config of throttled",
}
_ESCAPES = {"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", '"': r"\(dq", "~": r"\(ti"}


def escape(text: str) -> str:
    text = "".join(_ESCAPES.get(c, c if c.isascii() else rf"\[u{ord(c):04X}]") for c in text)
    return re.sub(r"(?m)^\.", r"\\&.", text)


def verbatim(text: str) -> str:
    return f".PP\n.RS 4\n.EX\n{escape(text.rstrip())}\n.EE\n.RE"


def describe(command: click.Command, context: click.Context) -> Iterator[str]:
    usage = " ".join(command.collect_usage_pieces(context))
    yield rf"\fB{escape(context.command_path)}\fR {escape(usage)}"
    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        if paragraph.startswith("\b"):
            yield verbatim(paragraph.removeprefix("\b\n"))
        else:
            yield f".PP\n{escape(' '.join(paragraph.split()))}"
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            yield f".TP\n\\fB{escape(record[0])}\\fR\n{escape(' '.join(record[1].split()))}"


def subcommands(command: click.Command, context: click.Context) -> Iterator[str]:
    if not isinstance(command, click.Group):
        return
    for name in command.list_commands(context):
        child = command.get_command(context, name)
        if child and not child.hidden:
            inner = click.Context(child, parent=context, info_name=name)
            yield f".SS {escape(inner.command_path.partition(' ')[2])}"
            yield from describe(child, inner)
            yield from subcommands(child, inner)


def command_page(name: str, command: click.Command) -> list[str]:
    context = click.Context(command, info_name=name)
    usage, *description = describe(command, context)
    commands = subcommands(command, context)
    return [".SH SYNOPSIS", usage, ".SH DESCRIPTION", *description, ".SH COMMANDS", *commands]


def inline(node: SyntaxTreeNode) -> str:
    if node.type == "text":
        return escape(node.content)
    if node.type == "code_inline":
        return rf"\fB{escape(node.content)}\fR"
    if node.type in ("softbreak", "hardbreak"):
        return " "
    text = "".join(map(inline, node.children))
    return rf"\fI{text}\fR" if node.type in ("em", "strong") else text


def block(node: SyntaxTreeNode, start: str = ".PP") -> Iterator[str]:
    if node.type == "heading":
        yield f"{'.SH' if node.tag == 'h1' else '.SS'} {inline(node)}"
    elif node.type in ("fence", "code_block"):
        yield verbatim(node.content)
    elif node.type in ("bullet_list", "ordered_list"):
        for number, item in enumerate(node.children, 1):
            mark = f"{number}." if node.type == "ordered_list" else r"\(bu"
            for child in item.children:
                yield from block(child, ".IP" if child.previous_sibling else f".IP {mark} 4")
    elif node.type == "table":
        # As a list: a terminal is too narrow for the columns.
        titles, *rows = (
            [*map(inline, row.children)] for part in node.children for row in part.children
        )
        for name, *cells in rows:
            notes = [f"{t}: {c}" for t, c in zip(titles[1:-1], cells, strict=False) if c]
            yield f".TP\n{name}{''.join(f'  ({note})' for note in notes)}\n\\&{''.join(cells[-1:])}"
    elif not any(part.type == "image" for part in node.walk()):
        yield f"{start}\n{inline(node)}"


def reference_pages() -> Iterator[str]:
    """All of configuration.md, and the sections of other pages that are about settings."""
    yield (DOCS / "configuration.md").read_text(encoding="utf-8")
    for page in sorted(DOCS.glob("*.md")):
        if page.stem == "configuration" or page.stem.startswith(("from-", "tutorial", "trouble")):
            continue
        title, _, text = page.read_text(encoding="utf-8").partition("\n")
        sections = [
            section
            for section in re.split(r"(?m)^(?=##+ )", text)
            if page.stem == "filters" or re.search(r"(?m)^(\| setting |```toml)", section)
        ]
        if sections:
            yield "\n".join([title, *sections])


def config_page() -> list[str]:
    parser = MarkdownIt().enable("table")
    trees = (SyntaxTreeNode(parser.parse(page)) for page in reference_pages())
    return [text for tree in trees for node in tree.children for text in block(node)]


def write(folder: Path, file: str, body: list[str]) -> None:
    name, _, section = file.rpartition(".")
    others = ", ".join(rf"\fB{page[:-2]}\fR({page[-1]})" for page in PAGES if page != file)
    lines = [
        f'.TH {name.upper()} {section} "" "throttled {__version__}"',
        f".nh\n.ad l\n.SH NAME\n{name} \\- {PAGES[file]}",
        *body,
        f".SH SEE ALSO\n{others}\n.PP",
        escape("The manual is in /usr/share/mail-throttled/docs."),
    ]
    (folder / file).write_text("\n".join(lines) + "\n")


def main() -> None:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    write(folder, "throttled.8", command_page("throttled", throttled))
    write(folder, "throttlectl.8", command_page("throttlectl", throttlectl))
    write(folder, "throttled.toml.5", config_page())


if __name__ == "__main__":
    main()
