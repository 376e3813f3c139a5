import os
import signal
import socket
import stat
import subprocess
import sys

import pytest
from click.testing import CliRunner

from tests.policyd.schemas import rows
from tests.policyd.stand_in import COMMAND, DUNNO, REJECT
from tests.servers.process import REPOSITORY, require_systemd_analyze
from throttled import __version__
from throttled.dsn import SetupError, parse_dsn
from throttled.policyd.cli import policyd


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Missing option '--dsn'"),
        ("--dsn sqlite::memory: -l 1 -l 2", "limit/rate pairs must match"),
        ("--dsn sqlite::memory: -l 1 -r 5 -l 2 -r 5", "rate values must be unique"),
        ("--dsn sqlite::memory: -l 2147483648", "not in the range"),
        ("--dsn sqlite::memory: --pool 0", "not in the range"),
        ("--dsn sqlite::memory: mysql://u:s3cret@127.0.0.1/d", "belongs to no option"),
    ],
)
def test_wrong_flags_are_named(flags, message):
    result = CliRunner().invoke(policyd, flags.split(), env={"DSN": None})
    assert result.exit_code == 2
    assert message in result.output
    assert "s3cret" not in result.output


def test_help_and_version_show_no_dsn_and_load_no_database_library():
    env = {**os.environ, "DSN": "mysql://u:s3cret@127.0.0.1/d", "PYTHONPROFILEIMPORTTIME": "1"}
    for flag, text in (("-h", "/tmp/policy-rate-limit.sock"), ("-V", __version__)):
        result = subprocess.run([*COMMAND, flag], capture_output=True, text=True, env=env)
        assert text in result.stdout
        assert "s3cret" not in result.stdout
        assert "click" in result.stderr
        assert "sqlalchemy" not in result.stderr


@pytest.mark.parametrize(
    ("dsn", "message"),
    [
        ("s3cret", "must start with"),
        ("redis://u:s3cret@h", "must start with"),
        ("postgres://u:s3cret/x@h/d", "%2F"),
        ("postgres://u:12/s3cret@h/d", "%2F"),
        ("postgres://u:12#s3cret@h/d", "%23"),
        ("postgres://u:12?a=s3cret@h/d", "%3F"),
        ("postgres://u:[s3cret@h/d", "%5B"),
        ("postgres://u:s3cret@h/d?sslmode=s3cret", "sslmode must be one of"),
        ("postgres://u:s3cret@h/d?port=s3cret", "port is not a number"),
        ("mysql://u:s3cret@tcp(h:3306)/d", "@HOST:PORT"),
        ("mysql://u:s3cret@h", "names no database"),
        ("mysql://u:s3cret@h/d?timezone='", "timezone must be"),
        ("mysql://u:s3cret@h/d?ssl-mode=verify_ca&ssl-ca=/nonexistent", "cannot load"),
        ("sqlite://", "names no file"),
        ("sqlite://a.db?mode=ro", "mode must be one of"),
        ("sqlite://a.db?password=s3cret", "parameters are"),
        pytest.param("sqlite://" + "s3cret" * 2000, "longer than the limit", id="long"),
    ],
)
def test_a_wrong_dsn_is_explained_without_being_quoted(dsn, message):
    with pytest.raises(SetupError, match=message) as error:
        parse_dsn(dsn)
    assert "s3cret" not in str(error.value)


@pytest.mark.parametrize(
    ("dsn", "arguments"),
    [
        (
            "postgresql://u:p@ss@[::1]:6432/d\r\n",
            {"host": "::1", "port": "6432", "password": "p@ss"},
        ),
        ("postgres://%2Frun%2FPg/d?user=a@b", {"host": "/run/Pg", "user": "a@b"}),
        ("postgres://h?options=-c%20a=1&options[b]=2", {"options": "-c a=1 -c b=2"}),
        ("postgres://h/d?ssl-mode=REQUIRE&ssl-ca=/c", {"sslmode": "require", "sslrootcert": "/c"}),
        ("MariaDB://h/d", {"user": "root", "port": 3306, "database": "d"}),
    ],
)
def test_dsn_forms(dsn, arguments):
    assert arguments.items() <= parse_dsn(dsn).connect_arguments.items()


@pytest.mark.parametrize(
    ("dsn", "files"),
    [
        ("sqlite:a.db", ["a.db"]),
        ("sqlite://a%20%3F.db?mode=rwc&cache=shared", ["a ?.db"]),
        ("sqlite::memory:", []),
    ],
)
def test_sqlite_paths(start, tmp_path, dsn, files):
    assert start(dsn, "-l=1 --rate=3600", cwd=tmp_path).ask_times("ann", 2) == [DUNNO, REJECT]
    assert os.listdir(tmp_path) == files


def test_the_servers_unix_socket(server, start):
    for dsn in server.socket_dsns:
        assert start(dsn, "-l 0").ask("ann") == REJECT


def test_a_certificate_is_verified_when_the_dsn_says_so(server, start):
    dsn = f"{server.dsn}?{server.verify_parameter}"
    assert start(f"{dsn}&ssl-ca={server.certificate}", "-l 0").ask("ann") == REJECT
    untrusting = start(dsn, "-l 0")
    assert untrusting.ask("ann") == DUNNO
    untrusting.wait_for_log("certificate")


def test_a_wrong_password_is_logged_without_the_password(server, start):
    daemon = start(server.dsn.replace("@127", "x@127") + "?s3cret=s3cret", "-l 0 -vvv")
    assert daemon.ask("ann") == DUNNO
    daemon.wait_for_log("postfix")
    assert "parameter 1 of the DSN is unknown" in daemon.log
    assert "s3cr" not in daemon.log


@pytest.mark.parametrize(("driver", "extra"), [("psycopg", "postgres"), ("pymysql", "mysql")])
def test_a_missing_driver_names_the_extra(start, tmp_path, driver, extra):
    (tmp_path / f"{driver}.py").write_text("raise ModuleNotFoundError('not installed')")
    dsn = f"{extra}://localhost/d?{'host' if extra == 'postgres' else 'socket'}={tmp_path}"
    daemon = start(dsn, wait=False, env={"PYTHONPATH": str(tmp_path)})
    assert daemon.process.wait(60) == 1
    assert f"mail-throttled[{extra}]" in daemon.log


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o755), (0o007, 0o770), (0, 0o777)])
def test_the_umask_sets_the_sockets_mode(start, umask, mode):
    assert stat.S_IMODE(start("sqlite::memory:", umask=umask).socket.stat().st_mode) == mode


def test_a_socket_that_cannot_be_had_is_explained(start, folder):
    first = start("sqlite::memory:")
    for path, message in ((first.socket, "already listening"), (folder / "a/b", "does not exist")):
        second = start("sqlite::memory:", f"-s {path}", wait=False)
        assert second.process.wait(60) == 1
        assert message in second.log
    assert first.ask("ann") == DUNNO


def test_it_tells_systemd_and_outlives_sighup_and_bad_requests(sqlite, start, folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "notify"))
        systemd.settimeout(30)
        daemon = start(sqlite.dsn, "-l 1 -v", env={"NOTIFY_SOCKET": str(folder / "notify")})
        assert systemd.recv(100) == b"READY=1"
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.exchange(b"sasl_username=ann\nnonsense\n\n") == b""
    assert daemon.ask_times("ann", 2) == [DUNNO, REJECT]
    assert rows(sqlite) == [("ann", 86400, 1, 2)]
    assert daemon.stop() == 0
    assert "refused user=ann" in daemon.log


def test_systemd_accepts_the_unit(tmp_path):
    analyze = require_systemd_analyze()
    unit = tmp_path / "throttled-policyd.service"
    text = (REPOSITORY / "contrib/systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/throttled/bin/throttled", sys.executable))
    result = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert unit.name not in result.stderr
