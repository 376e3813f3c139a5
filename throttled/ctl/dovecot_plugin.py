"""`throttlectl dovecot-plugin`: build the C plugin for the installed Dovecot, and install it."""

from pathlib import Path

import click

from throttled.ctl.installed_dovecot import (
    PLUGIN_FILE,
    SETTINGS_FILE,
    InstalledDovecot,
    find_dovecot,
    is_placeholder,
    plugin_abi,
)
from throttled.ctl.plugin_build import compile_module, find_headers, install_module, source_dir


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
    """
    dovecot = find_dovecot()
    if dovecot is None:
        raise click.ClickException(
            "cannot run dovecot and doveconf: install the package dovecot-core, or add them to PATH"
        )
    folder = output or dovecot.module_dir
    old_abi = plugin_abi(folder / PLUGIN_FILE)
    if if_stale and dovecot.accepts(old_abi):
        return
    try:
        plugin = compile_module(sorted(source_dir().glob("*.c")), find_headers(dovecot))
        _install_settings(dovecot, folder)
    except click.ClickException as error:
        refused = old_abi and dovecot.abi and not dovecot.accepts(old_abi)
        if refused or is_placeholder(folder / PLUGIN_FILE):
            outcome = _keep_mail_flowing(dovecot, folder)
            raise click.ClickException(f"{error.message}\n{outcome}") from None
        raise
    _install(plugin, folder / PLUGIN_FILE, dovecot)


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


def _keep_mail_flowing(dovecot: InstalledDovecot, folder: Path) -> str:
    """Dovecot fails every login and delivery over a plugin for another version.

    Returns what the admin has to know.
    """
    try:
        placeholder = compile_module([source_dir() / "placeholder" / "plugin.c"], headers=None)
        install_module(placeholder, folder / PLUGIN_FILE)
        _install_settings(dovecot, folder)
    except click.ClickException:
        return (
            f"Dovecot {dovecot.version} refuses the old build. Until this is mended, "
            "take throttle out of its mail_plugins, and remove throttle_socket_path."
        )
    return (
        f"{folder / PLUGIN_FILE} is now a placeholder: mail flows, "
        "but nothing is throttled until this is mended."
    )
