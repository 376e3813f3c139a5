"""`throttlectl dovecot-plugin`: build the C plugin for the installed Dovecot, and install it."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import click

PLUGIN_FILE = "lib95_throttle_plugin.so"
# From 2.4 on, Dovecot's config process learns of a plugin's settings from a module of its own.
SETTINGS_FILE = "settings/libthrottle_settings.so"

_ABI = rb"(\d+\.\d+\.ABIv\d+[^\0\s]*)\0"
_FLAGS = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-DHAVE_CONFIG_H", "-shared", "-fPIC"]
# A function that this Dovecot lacks must fail the build, or it would fail every login.
_FLAGS += ["-Werror=implicit-function-declaration"]
_HARDENING = ["-fvisibility=hidden", "-fstack-protector-strong", "-Wl,-z,relro,-z,now"]


@dataclass(frozen=True)
class InstalledDovecot:
    version: str
    abi: str | None
    """None if the programs do not tell."""
    module_dir: Path
    """The built-in default of `mail_plugin_dir`."""


def find_dovecot() -> InstalledDovecot | None:
    """The Dovecot on this machine, or None. Needs neither its headers nor a readable config."""
    search_path = os.pathsep.join([*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin"])
    dovecot = shutil.which("dovecot", path=search_path)
    doveconf = shutil.which("doveconf", path=search_path)
    if dovecot is None or doveconf is None:
        return None
    version = _output_of(dovecot, "--version").partition(" ")[0]
    module_dir = _output_of(doveconf, "-d", "-h", "mail_plugin_dir")
    if not version or not module_dir:
        return None
    return InstalledDovecot(version, _search_file(Path(doveconf), _ABI), Path(module_dir))


def plugin_abi(plugin: Path) -> str | None:
    """The ABI that a plugin file was built for; None if it is missing or is not our plugin."""
    return _search_file(plugin, b"throttle plugin for ABI " + _ABI)


def source_dir() -> Path:
    """The C sources: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "dovecot"
    return shipped if (shipped / "plugin.c").exists() else package.parent / "client" / "dovecot"


def _output_of(*command: str) -> str:
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return result.stdout.strip()


def _search_file(path: Path, pattern: bytes) -> str | None:
    try:
        found = re.search(pattern, path.read_bytes())
    except OSError:
        return None
    return found[1].decode(errors="replace") if found else None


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


def _find_headers(dovecot: InstalledDovecot) -> Path:
    build_settings = dovecot.module_dir.parent / "dovecot-config"
    named = _search_file(build_settings, rb"(?m)^dovecot_pkgincludedir=(.+)$")
    headers = Path(named or "/usr/include/dovecot")
    abi = _search_file(headers / "config.h", rb'#define DOVECOT_ABI_VERSION "(.+)"')
    package = "the package dovecot-dev (dovecot-devel on RPM systems)"
    if abi is None:
        raise click.ClickException(f"Dovecot's headers are not in {headers}: install {package}")
    if dovecot.abi not in (None, abi):
        raise click.ClickException(
            f"the headers in {headers} are for {abi}, but Dovecot is {dovecot.abi}: "
            f"install the same version of {package}"
        )
    return headers


def _compile(command: list[str], sources: list[Path], target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    result = subprocess.run(
        [*command, *sources, "-o", target], capture_output=True, text=True, errors="replace"
    )
    if result.returncode != 0:
        hint = "\nInstall the package libc6-dev (glibc-devel on RPM systems)."
        lacks_libc = re.search(r"(std\w+|sys/types)\.h'?(: No such| file not found)", result.stderr)
        raise click.ClickException(
            f"the plugin does not compile:\n{result.stderr.strip()}{hint if lacks_libc else ''}"
        )
    click.echo(result.stderr, err=True, nl=False)


def _make_folder(folder: Path) -> None:
    """Workers load the plugin as the mail user, so root's umask must not hide it."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)


def _install(built: Path, target: Path) -> None:
    """Replace by rename: running workers have the old file mapped, and would crash on a change."""
    _make_folder(target.parent)
    with tempfile.TemporaryDirectory(prefix=".throttle-", dir=target.parent) as staging:
        staged = Path(staging) / "staged"
        with staged.open("wb") as file:
            file.write(built.read_bytes())
            file.flush()
            os.fsync(file.fileno())
        staged.chmod(0o644)
        staged.replace(target)


@click.command("dovecot-plugin")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Put the plugin here instead of into Dovecot's module folder.",
)
def dovecot_plugin(output: Path | None) -> None:
    """Build and install the plugin for the installed Dovecot.

    Needs a C compiler and Dovecot's headers, and honours $CC and $CFLAGS. Run it again after
    every upgrade of Dovecot.
    """
    dovecot = find_dovecot()
    if dovecot is None:
        raise click.ClickException(
            "cannot run dovecot and doveconf: install the package dovecot-core, or add them to PATH"
        )
    headers = ["-isystem", str(_find_headers(dovecot))]
    command = [*_find_compiler(), *_FLAGS, *_HARDENING, *headers, *_words_in("CFLAGS")]
    modules = {PLUGIN_FILE: sorted(source_dir().glob("*.c"))}
    if not dovecot.version.startswith("2.3."):
        modules = {SETTINGS_FILE: [source_dir() / "setting-definition.c"], **modules}

    folder = output or dovecot.module_dir
    with tempfile.TemporaryDirectory() as build:
        for name, sources in modules.items():
            _compile(command, sources, Path(build, name))
        for name in modules:
            try:
                _install(Path(build, name), folder / name)
            except OSError as error:
                raise click.ClickException(
                    f"cannot write {folder / name}: {error.strerror}. "
                    "Run this as root, or choose a folder with --output"
                ) from None
            click.echo(f"Installed {folder / name} for Dovecot {dovecot.version}")
    if SETTINGS_FILE in modules and folder != dovecot.module_dir:
        click.echo(
            f"Dovecot reads the settings module only from {dovecot.module_dir / SETTINGS_FILE}: "
            "copy it there.",
            err=True,
        )
