"""`throttlectl import`: reads the foreign files, and prints what the importers make of them."""

import glob
from collections.abc import Iterator
from pathlib import Path

import click

from throttled.importers.dovecot import import_dovecot
from throttled.importers.rspamd import import_rspamd
from throttled.importers.source import MAX_BYTES, SourceError
from throttled.text import UnreadableFileError, printable, read_text


@click.command("import", short_help="Translate the limits of Dovecot Pro or Rspamd.")
@click.argument("program", type=click.Choice(["dovecot", "rspamd"], case_sensitive=False))
@click.argument("file")
def import_config(program: str, file: str) -> None:
    """Translate Dovecot Pro's throttle blocks, or Rspamd's ratelimit.conf, into TOML.

    The TOML goes to stdout. Whatever cannot be carried over is named on stderr and in a comment.
    It exits with 1 if no throttle was imported. A FILE of - is standard input.

    \b
    throttlectl import dovecot /etc/dovecot/dovecot.conf > dovecot.toml
    rspamadm configdump ratelimit | throttlectl import rspamd - > rspamd.toml
    """
    name = "stdin" if file == "-" else file
    files = _Files()
    try:
        # Not /dev/stdin: under sudo, another user's pipe cannot be opened again.
        text = files.read(Path(name), 0 if file == "-" else None)
        if program == "dovecot":
            imported = import_dovecot(text, name, files.included)
        else:
            imported = import_rspamd(text, name)
    except (SourceError, UnreadableFileError) as error:
        lines = [str(error), *getattr(error, "__notes__", [])]
        raise click.ClickException("\n".join(map(printable, lines))) from None
    click.echo(imported.toml.encode(), nl=False)  # TOML is UTF-8 in any locale
    for note in imported.notes:
        click.echo(note, err=True)
    click.echo(
        f"Throttles imported: {imported.active}. Commented out: {imported.commented_out}.", err=True
    )
    if not imported.active:
        raise click.ClickException("nothing was imported; the notes above say why")


class _Files:
    """A file and those it includes, which share one size limit."""

    def __init__(self) -> None:
        self._size = 0

    def read(self, path: Path, descriptor: int | None = None) -> str:
        # Old configs have Latin-1 in comments. A rule that has any is named, and left out.
        text = read_text(path, MAX_BYTES, descriptor, errors="replace")
        self._size += len(text)
        if self._size > MAX_BYTES:
            raise SourceError(f"{path}: the files together are over {MAX_BYTES:,} bytes, the limit")
        return text

    def included(self, parent: str, pattern: str) -> Iterator[tuple[str, str]]:
        folder = Path(parent).parent
        for match in sorted(glob.glob(pattern, root_dir=folder)):
            if (path := folder / match).is_file():
                yield str(path), self.read(path)
