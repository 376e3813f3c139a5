"""`throttlectl dovecot-plugin`: build the C plugin for the installed Dovecot, and install it.

With it go the guard, a shell script that runs before each start of Dovecot, and a placeholder.
They keep mail flowing when the plugin no longer suits Dovecot, even if this program is gone.
"""

import contextlib
import subprocess
import sys
from pathlib import Path

import click

from throttled.ctl.installed_dovecot import (
    PLUGIN_FILE,
    SETTINGS_FILE,
    InstalledDovecot,
    find_dovecot,
    plugin_abi,
    stated_abi,
)
from throttled.ctl.plugin_build import compile_module, find_headers, install_module, source_dir
from throttled.ctl.shipped import shipped_dir

DROP_IN = Path("/etc/systemd/system/dovecot.service.d/dovecot-throttle.conf")
_PACKAGED_DROP_IN = Path("/lib/systemd/system/dovecot.service.d/dovecot-throttle.conf")
_GUARD = "throttle/guard"
_PLACEHOLDER = "throttle/placeholder.so"


@click.command("dovecot-plugin")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Put the plugin here instead of into Dovecot's module folder.",
)
@click.option("--if-stale", is_flag=True, help="Do nothing if the plugin suits this Dovecot.")
def dovecot_plugin(output: Path | None, if_stale: bool) -> None:
    """Build and install the plugin for the installed Dovecot.

    Needs a C compiler and Dovecot's headers, and honours $CC and $CFLAGS. It has to run again after
    every upgrade of Dovecot. If the build fails then, a placeholder that throttles nothing takes
    the old plugin's place, so that mail flows.

    The Debian package mail-throttled-dovecot has the plugin ready built.
    """
    dovecot = find_dovecot()
    if dovecot is None:
        raise click.ClickException(
            "cannot run dovecot and doveconf: install the package dovecot-core, or add them to PATH"
        )
    folder = output or dovecot.module_dir
    if if_stale and not plugin_suits(dovecot, folder):
        install_guard(folder)
        # In a process of its own, which the guard can stop before Dovecot's start times out.
        program = f"import sys; sys.path = {sys.path}; import throttled.ctl.cli as c; c.main()"
        command = [sys.executable, "-c", program, "dovecot-plugin", "--output", str(folder)]
        sys.exit(_run_guard(folder, *command))
    if not if_stale:
        _build(dovecot, folder)
    if folder == dovecot.module_dir and not plugin_is_packaged():
        install_guard(folder)
    # It switches on again what it had switched off in Dovecot's config.
    if (folder / _GUARD).exists():
        _run_guard(folder)


def plugin_is_packaged() -> bool:
    return _PACKAGED_DROP_IN.exists()


def plugin_suits(dovecot: InstalledDovecot, folder: Path) -> bool:
    return dovecot.accepts(plugin_abi(folder / PLUGIN_FILE)) and _settings_suit(dovecot, folder)


def _settings_suit(dovecot: InstalledDovecot, folder: Path) -> bool:
    return dovecot.is_2_3 or dovecot.accepts(stated_abi(folder / SETTINGS_FILE))


def ensure_plugin(dovecot: InstalledDovecot, folder: Path) -> None:
    """Build the plugin into `folder` unless the one there suits, and put the guard beside it."""
    if not plugin_suits(dovecot, folder):
        _build(dovecot, folder)
    if not plugin_is_packaged():
        install_guard(folder)


def drop_in_text(folder: Path) -> str:
    """What belongs into `DROP_IN` for a plugin in `folder`, unless the plugin is packaged."""
    text = (shipped_dir() / "contrib/systemd" / DROP_IN.name).read_text()
    build = f"{Path(sys.argv[0]).resolve().with_name('throttlectl')} dovecot-plugin"
    text = text.replace("/opt/throttled/bin/throttlectl dovecot-plugin", build)
    if folder != Path("/usr/lib/dovecot/modules"):
        text = text.replace(build, f"{build} --output {folder}")
    return text.replace("/usr/lib/dovecot/modules/throttle", f"{folder}/throttle")


def install_guard(folder: Path) -> None:
    source = source_dir() / "placeholder"
    script, target = (source / "guard").read_bytes(), folder / _GUARD
    if not target.exists() or target.read_bytes() != script:
        install_module(script, target, mode=0o755)
    if not (folder / _PLACEHOLDER).exists():
        # Without one, the guard switches our part of Dovecot's config off.
        with contextlib.suppress(click.ClickException):
            placeholder = compile_module([source / "plugin.c"], headers=None)
            install_module(placeholder, folder / _PLACEHOLDER)


def _run_guard(folder: Path, *build: str) -> int:
    return subprocess.run(["/bin/sh", folder / _GUARD, *build]).returncode


def _build(dovecot: InstalledDovecot, folder: Path) -> None:
    target = folder / PLUGIN_FILE
    try:
        # First: Dovecot needs it to read its config, also beside a placeholder.
        if renewed := not _settings_suit(dovecot, folder):
            _install_settings(dovecot, folder)
        plugin = compile_module(sorted(source_dir().glob("*.c")), find_headers(dovecot))
    except click.ClickException:
        old_abi = plugin_abi(target)
        # Dovecot fails every login and delivery over a plugin for another version.
        if old_abi and dovecot.abi and not dovecot.accepts(old_abi):
            install_guard(folder)
            _run_guard(folder)
        raise
    if not renewed:
        _install_settings(dovecot, folder)
    _install(plugin, target, dovecot)


def _install(module: bytes, target: Path, dovecot: InstalledDovecot) -> None:
    install_module(module, target)
    click.echo(f"Installed {target} for Dovecot {dovecot.version}")


def _install_settings(dovecot: InstalledDovecot, folder: Path) -> None:
    if dovecot.is_2_3:
        return
    module = compile_module([source_dir() / "setting-definition.c"], find_headers(dovecot))
    _install(module, folder / SETTINGS_FILE, dovecot)
    if folder != dovecot.module_dir:
        click.echo(
            f"Dovecot reads the settings module only from {dovecot.module_dir / SETTINGS_FILE}: "
            "copy it there.",
            err=True,
        )
