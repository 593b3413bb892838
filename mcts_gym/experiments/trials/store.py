"""The results file: one SQLite database, written as trials finish.

A cell is one combination of settings, named by their digest, so changed settings start a new cell
and never meet old rows. A trial is one episode of a cell, or one run of an experiment.
"""

import contextlib
import datetime
import importlib.metadata
import json
import platform
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mcts_gym
from mcts_gym.experiments.trials.fingerprint import as_json, key_of

# One command: when it started, the libraries' versions, and the layout of what it reports.
Run = dict[str, Any]

FORMAT_VERSION = 1
FILE_NAME = "results.sqlite"
_APPLICATION_ID = int.from_bytes(b"MCTS", "big")
_LIBRARIES = ("gymnasium", "numba", "numpy", "stable-baselines3", "sb3-contrib", "torch")
_LOCK_SECONDS = 60
_REMEDIES = {  # By SQLite's own words, since Python 3.10 gives no error codes.
    "locked": "Close the program that is writing to it, and run the same command again.",
    "readonly": "Make it and its folder writable, or choose another output folder.",
    "unable to open": "Check its folder's permissions, or choose another output folder.",
    "is full": "Free some space, and run the same command again.",
    "disk I/O": "Check that the disk has space, and run the same command again.",
}

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS runs (
    id INTEGER PRIMARY KEY, started TEXT NOT NULL, versions TEXT NOT NULL, layout TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS cells (id TEXT PRIMARY KEY, settings TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS trials (
    cell TEXT NOT NULL REFERENCES cells, trial INTEGER NOT NULL,
    run INTEGER NOT NULL REFERENCES runs, result TEXT, error TEXT, PRIMARY KEY (cell, trial)
);
CREATE TABLE IF NOT EXISTS policies (
    cell TEXT PRIMARY KEY REFERENCES cells, archive BLOB NOT NULL, statistics BLOB NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class CellRecord(NamedTuple):
    """One combination of settings as JSON, and the key that its trials are stored under."""

    key: str
    settings: str

    @classmethod
    def of(cls, settings: Mapping[str, object]) -> "CellRecord":
        plain = as_json({**settings, "mcts_gym": mcts_gym.__version__})
        return cls(key_of(plain), json.dumps(plain))


class ResultStore:
    """An open results file. Its methods take a cell by its key."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._run_id: int | None = None

    def begin_run(self, layout: Run) -> Run:
        """Record a new run, whose layout says which cells it reports and under what names.

        Returns the run as `runs` gives it. It may not stay the last, since others can share the
        file.
        """
        now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
        row = (now, json.dumps(installed_versions()), json.dumps(layout))
        insert = "INSERT INTO runs VALUES (NULL, ?, ?, ?)"
        self._run_id = self._connection.execute(insert, row).lastrowid
        return _parsed_run(*row)

    def runs(self) -> list[Run]:
        rows = self._connection.execute("SELECT started, versions, layout FROM runs ORDER BY id")
        return [_parsed_run(*row) for row in rows]

    @contextlib.contextmanager
    def exclusively(self) -> Iterator[None]:
        """Make other commands that write to this file wait."""
        self._connection.execute("BEGIN IMMEDIATE")
        try:
            yield
        finally:
            self._connection.commit()

    def add_cells(self, cells: Iterable[CellRecord]) -> None:
        self._connection.executemany("INSERT OR IGNORE INTO cells VALUES (?, ?)", cells)

    def settings(self, cell: str) -> Any:
        query = "SELECT settings FROM cells WHERE id = ?"
        return json.loads(self._connection.execute(query, (cell,)).fetchone()[0])

    def results(self, cell: str) -> dict[int, Any]:
        query = "SELECT trial, result FROM trials WHERE cell = ? AND error IS NULL ORDER BY trial"
        return {trial: json.loads(text) for trial, text in self._connection.execute(query, (cell,))}

    def errors(self, cell: str) -> dict[int, str]:
        query = "SELECT trial, error FROM trials WHERE cell = ? AND error NOT NULL ORDER BY trial"
        return dict(self._connection.execute(query, (cell,)))

    def record(self, cell: str, trial: int, result: object, error: str | None) -> None:
        """Store a trial. A result replaces an earlier failure, and nothing replaces a result."""
        self._connection.execute(
            "INSERT INTO trials VALUES (?, ?, ?, ?, ?) ON CONFLICT (cell, trial) DO UPDATE SET "
            "run = excluded.run, result = excluded.result, error = excluded.error "
            "WHERE error NOT NULL",
            (cell, trial, self._run_id, None if error else json.dumps(result), error),
        )

    def policy(self, cell: str) -> tuple[bytes, bytes] | None:
        """Return the bytes of a trained policy's archive and statistics, if it is stored."""
        query = "SELECT archive, statistics FROM policies WHERE cell = ?"
        return self._connection.execute(query, (cell,)).fetchone()

    def record_policy(self, cell: str, archive: bytes, statistics: bytes) -> None:
        row = (cell, archive, statistics)
        self._connection.execute("INSERT OR IGNORE INTO policies VALUES (?, ?, ?)", row)


@contextlib.contextmanager
def open_store(path: Path | None, *, create: bool = True) -> Iterator[ResultStore]:
    """Open a results file, or refuse it. With no path, the store is kept in memory."""
    if path is not None and create:
        path.parent.mkdir(parents=True, exist_ok=True)
    elif path is not None and not path.is_file():
        raise ValueError(f"There is no results file at {path}.")
    try:
        connection = sqlite3.connect(path or ":memory:", _LOCK_SECONDS, isolation_level=None)
        with contextlib.closing(connection):
            if fault := _prepare(connection, create):
                raise ValueError(
                    f"{path} {fault}. It was left as it is: move it away, or choose another folder."
                )
            yield ResultStore(connection)
    except sqlite3.OperationalError as error:
        if not (remedy := _remedy_for(error)):
            raise
        raise ValueError(
            f"{path} cannot be used ({error}). What it holds is whole. {remedy}"
        ) from None


def _remedy_for(error: sqlite3.Error) -> str | None:
    """Say what to do about an error that lies outside the file, and so is no sign of damage."""
    return next((remedy for cause, remedy in _REMEDIES.items() if cause in str(error)), None)


def _prepare(connection: sqlite3.Connection, create: bool) -> str | None:
    """Create the tables of a new file. Return what is wrong with an old one, if anything."""

    def scalar(query: str) -> Any:
        return connection.execute(query).fetchone()[0]

    try:
        if (integrity := scalar("PRAGMA integrity_check")) != "ok":
            return f"is damaged ({integrity.splitlines()[-1]})"
        if create and scalar("SELECT count(*) FROM sqlite_master") == 0:
            connection.executescript(_SCHEMA)
        if scalar("PRAGMA application_id") != _APPLICATION_ID:
            return "is not a results file of mcts_gym"
        if (version := scalar("PRAGMA user_version")) != FORMAT_VERSION:
            return f"has format {version}, which needs a newer mcts_gym than this one"
        for table, column in (("runs", "layout"), ("cells", "settings"), ("trials", "result")):
            query = f"SELECT {column} FROM {table} WHERE NOT json_valid(ifnull({column}, 0))"
            try:  # SQLite refuses Infinity and NaN, which Python writes and reads.
                for (text,) in connection.execute(query):
                    json.loads(text)
            except ValueError:
                return f"is damaged (unreadable rows in {table})"
    except sqlite3.DatabaseError as error:
        if _remedy_for(error):
            raise
        return f"is damaged, or is not a results file ({error})"
    return None


def _parsed_run(started: str, versions: str, layout: str) -> Run:
    return {"started": started, "versions": json.loads(versions), **json.loads(layout)}


def installed_versions() -> dict[str, str]:
    versions = {"mcts_gym": mcts_gym.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
