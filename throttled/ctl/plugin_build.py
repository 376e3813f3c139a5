"""Compiling Dovecot modules, and putting them in place. A failure is a `ClickException`."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import click

from throttled.ctl.installed_dovecot import InstalledDovecot, search_file

_FLAGS = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-DHAVE_CONFIG_H", "-shared", "-fPIC"]
# A function that this Dovecot lacks or has changed must fail the build, not every login.
_FLAGS += [
    "-Werror=implicit-function-declaration",
    "-Werror=incompatible-pointer-types",
    "-Werror=int-conversion",
]
_HARDENING = ["-fvisibility=hidden", "-fstack-protector-strong", "-Wl,-z,relro,-z,now"]


def source_dir() -> Path:
    """The C sources: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "dovecot"
    return shipped if (shipped / "plugin.c").exists() else package.parent / "client" / "dovecot"


def _words_in(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise click.ClickException(f"cannot read ${variable}: {error}") from None


def _find_compiler() -> list[str]:
    named = _words_in("CC")
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    what = f"the C compiler {named[0]} ($CC)" if named else "a C compiler"
    raise click.ClickException(
        f"cannot find {what}: install the packages gcc and libc6-dev (glibc-devel on RPM systems)"
    )


def find_headers(dovecot: InstalledDovecot) -> Path:
    build_settings = dovecot.module_dir.parent / "dovecot-config"
    named = search_file(build_settings, rb"(?m)^dovecot_pkgincludedir=(.+)$")
    headers = Path(named or "/usr/include/dovecot")
    abi = search_file(headers / "config.h", rb'#define DOVECOT_ABI_VERSION "(.+)"')
    package = "the package dovecot-dev (dovecot-devel on RPM systems)"
    if abi is None:
        raise click.ClickException(f"Dovecot's headers are not in {headers}: install {package}")
    if dovecot.abi not in (None, abi):
        raise click.ClickException(
            f"the headers in {headers} are for {abi}, but Dovecot is {dovecot.abi}: "
            f"install the same version of {package}"
        )
    return headers


def compile_module(sources: list[Path], headers: Path | None) -> bytes:
    command = [*_find_compiler(), *_FLAGS, *_HARDENING, *_words_in("CFLAGS")]
    if headers:
        command += ["-isystem", str(headers)]
    with tempfile.TemporaryDirectory() as build:
        module = Path(build, "module.so")
        result = subprocess.run(
            [*command, *sources, "-o", module], capture_output=True, text=True, errors="replace"
        )
        if result.returncode == 0:
            click.echo(result.stderr, err=True, nl=False)
            return module.read_bytes()
    hint = "\nInstall the package libc6-dev (glibc-devel on RPM systems)."
    lacks_libc = re.search(r"(std\w+|sys/types)\.h'?(: No such| file not found)", result.stderr)
    raise click.ClickException(
        f"the plugin does not compile:\n{result.stderr.strip()}{hint if lacks_libc else ''}"
    )


def _make_folder(folder: Path) -> None:
    """Workers load the plugin as the mail user, so root's umask must not hide it."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)


def install_module(module: bytes, target: Path, mode: int = 0o644) -> None:
    """Replace by rename: running workers have the old file mapped, and would crash on a change."""
    try:
        _make_folder(target.parent)
        with tempfile.TemporaryDirectory(prefix=".throttle-", dir=target.parent) as staging:
            staged = Path(staging) / "staged"
            with staged.open("wb") as file:
                file.write(module)
                file.flush()
                os.fsync(file.fileno())
            staged.chmod(mode)
            staged.replace(target)
    except OSError as error:
        raise click.ClickException(
            f"cannot write {target}: {error.strerror}. "
            "Run this as root, or choose a folder with --output"
        ) from None
