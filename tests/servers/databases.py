"""SQLite, PostgreSQL and MariaDB behind one interface, for an admin and for outages."""

import contextlib
import os
import pwd
import signal
import sqlite3
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest
import sqlalchemy as sa

from tests.servers.process import accepts, free_port, require, stop, wait_until

PASSWORD = "s3cr@t/pä:ss?#%&"
# Far from UTC, so that a session in the server's own zone shows.
HOURS_EAST = 9


class Database:
    def engine(self):
        return sa.create_engine(self.admin_url, poolclass=sa.NullPool)

    def sql(self, statement, **values):
        with self.engine().begin() as connection:
            result = connection.execute(sa.text(statement), values)
            return [tuple(row) for row in result] if result.returns_rows else None

    def script(self, statements):
        for statement in filter(str.strip, statements.split(";")):
            self.sql(statement)


class SQLite(Database):
    name = "sqlite"

    def __init__(self, folder):
        self.path = folder / "data" / "policyd.db"
        self.path.parent.mkdir()
        self.dsn = f"sqlite://{self.path}"
        self.admin_url = f"sqlite:///{self.path}"

    def start(self):
        return self

    def stop(self):
        pass

    @contextlib.contextmanager
    def down(self):
        away = self.path.parent.rename(self.path.parent.with_name("away"))
        try:
            yield
        finally:
            away.rename(self.path.parent)

    @contextlib.contextmanager
    def hung(self):
        with contextlib.closing(sqlite3.connect(self.path, timeout=30)) as connection:
            connection.execute("BEGIN EXCLUSIVE")
            yield

    table_locked = hung


class Server(Database):
    """The database `policyd` for the user `postfix`, on loopback with TLS and on a unix socket."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.certificate = folder / "server.crt"
        self.key = folder / "server.key"
        self.log_path = folder / "server.log"
        self.credentials = f"postfix:{quote(PASSWORD, safe='')}"
        self.dsn = f"{self.scheme}://{self.credentials}@127.0.0.1:{self.port}/policyd"
        self.process = None
        self._as_owner = {}
        if os.geteuid() == 0:
            # Neither server runs as root.
            owner = pwd.getpwnam("nobody")
            os.chown(folder, owner.pw_uid, owner.pw_gid)
            self._as_owner = {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []}
        self.run(
            require("openssl", "openssl"),
            *("req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-subj", "/CN=database", "-addext", "subjectAltName=IP:127.0.0.1"),
            *("-keyout", self.key, "-out", self.certificate),
        )

    def run(self, *command, **options):
        result = subprocess.run(
            command, capture_output=True, text=True, cwd=self.folder, **self._as_owner, **options
        )
        assert result.returncode == 0, result.stdout + result.stderr

    def start(self):
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, cwd=self.folder, **self._as_owner
            )
        try:
            wait_until(self._answers, self.name, seconds=120)
        except BaseException:
            self.stop()
            raise
        return self

    def _answers(self):
        assert self.process.poll() is None, self.log_path.read_text()
        with contextlib.suppress(sa.exc.OperationalError):
            # PyMySQL leaks its socket when nothing listens.
            return accepts(self.socket) and self.sql("SELECT 1")

    def stop(self):
        self.process.send_signal(self.stop_signal)
        stop(self.process)

    @contextlib.contextmanager
    def down(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def hung(self):
        """The kernel still accepts connections and data, but nothing answers."""
        pid = self.process.pid
        os.kill(pid, signal.SIGSTOP)
        os.waitid(os.P_PID, pid, os.WSTOPPED)
        children = [int(c) for c in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
        try:
            for child in children:
                os.kill(child, signal.SIGSTOP)
            yield
        finally:
            for member in (*children, pid):
                os.kill(member, signal.SIGCONT)

    @contextlib.contextmanager
    def table_locked(self):
        with self.engine().begin() as connection:
            connection.exec_driver_sql(self.lock_statement)
            yield


class PostgreSQL(Server):
    name = "postgresql"
    scheme = "postgres"
    stop_signal = signal.SIGINT  # at SIGTERM it would wait for its clients
    lock_statement = "LOCK TABLE ratelimit"

    def __init__(self, folder):
        pytest.importorskip("psycopg")
        # Debian keeps the server's programs off the PATH.
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        initdb = found[-1] if found else Path(require("initdb", "postgresql")).resolve()
        super().__init__(folder)
        self.socket = folder / f".s.PGSQL.{self.port}"
        data = folder / "data"
        self.run(
            *(initdb, "-D", data, "-U", "admin", "-E", "UTF8", "--no-locale", "--no-sync"),
            *("--auth-local=trust", "--auth-host=scram-sha-256"),
        )
        postgres = [initdb.with_name("postgres"), "-D", data]
        self.run(
            *(postgres[0], "--single", *postgres[1:], "-F", "postgres"),
            input=f"CREATE USER postfix PASSWORD '{PASSWORD}'\n"
            "CREATE DATABASE policyd OWNER postfix\n"
            "CREATE DATABASE latin OWNER postfix ENCODING 'LATIN1' TEMPLATE template0\n",
        )
        self.command = [
            *(*postgres, "-F", "-h", "127.0.0.1", "-p", str(self.port), "-k", folder),
            *("--ssl=on", f"--ssl_cert_file={self.certificate}", f"--ssl_key_file={self.key}"),
            *(f"--timezone=Etc/GMT-{HOURS_EAST}", "--shared_buffers=16MB"),
        ]
        self.admin_url = f"postgresql+psycopg://postfix@/policyd?host={folder}&port={self.port}"
        self.socket_dsns = [
            f"postgresql:///policyd?host={folder}&port={self.port}&user=postfix",
            f"postgres://postfix@{quote(str(folder), safe='')}:{self.port}/policyd",
        ]
        self.verify_parameter = "sslmode=verify-full"


class MariaDB(Server):
    name = "mariadb"
    scheme = "mysql"
    stop_signal = signal.SIGTERM
    lock_statement = "LOCK TABLES ratelimit WRITE"

    def __init__(self, folder):
        pytest.importorskip("pymysql")
        mariadbd = require("mariadbd", "mariadb-server")
        install = require("mariadb-install-db", "mariadb-server")
        super().__init__(folder)
        self.socket = socket = folder / "mysqld.sock"
        options = [
            *("--no-defaults", f"--datadir={folder / 'data'}", f"--tmpdir={folder}"),
            *("--skip-name-resolve", "--innodb-buffer-pool-size=16M", "--innodb-log-file-size=8M"),
            "--innodb-flush-log-at-trx-commit=0",
        ]
        self.run(install, *options, "--auth-root-authentication-method=normal", "--skip-test-db")
        accounts = folder / "accounts.sql"
        accounts.write_text(
            "SET NAMES utf8mb4;\nCREATE DATABASE IF NOT EXISTS policyd;\n"
            f"GRANT ALL ON policyd.* TO postfix@'%' IDENTIFIED BY '{PASSWORD}';\n",
            encoding="utf-8",
        )
        accounts.chmod(0o644)
        self.command = [
            *(mariadbd, *options, f"--socket={socket}", f"--init-file={accounts}"),
            *("--bind-address=127.0.0.1", f"--port={self.port}"),
            *(f"--ssl-cert={self.certificate}", f"--ssl-key={self.key}"),
            f"--default-time-zone=+{HOURS_EAST}:00",
        ]
        self.admin_url = f"mysql+pymysql://root@/policyd?unix_socket={socket}&ssl_disabled=true"
        self.socket_dsns = [f"mariadb://{self.credentials}@localhost/policyd?socket={socket}"]
        self.verify_parameter = "ssl-mode=VERIFY_IDENTITY"
