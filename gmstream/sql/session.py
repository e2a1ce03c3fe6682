"""One user's statements: their variables, their limits, and the statements that are no query."""

import asyncio
import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import tzinfo
from importlib.metadata import version

import mysql_mimic.session
from mysql_mimic.charset import CharacterSet
from mysql_mimic.errors import MysqlError
from mysql_mimic.variables import SYSTEM_VARIABLES, GlobalVariables, SessionVariables
from sqlglot import exp
from sqlglot.errors import SqlglotError

from gmstream.errors import InputError, QueryError
from gmstream.query import admission
from gmstream.query.stream import Stream
from gmstream.sketch.estimators.intervals import check_confidence
from gmstream.sql import dialect, limits, show
from gmstream.sql.catalog import CHARSET, COLLATION, DATABASE, SYSTEM_DATABASE, Catalog
from gmstream.sql.statement import Result, Statement

_MAX_CHEAP_CHARACTERS = 5_000
_OTHER_SYNTAX = {"ANSI", "ANSI_QUOTES", "NO_BACKSLASH_ESCAPES", "PIPES_AS_CONCAT"}


def _zone_name(name: object) -> str:
    dialect.read_zone(str(name))
    return str(name)


def _charset(name: object) -> str:
    charset = CharacterSet[str(name).lower().replace("utf8mb3", "utf8")]
    charset.encode("")  # which fails for one that Python lacks
    return charset.name


def _sql_mode(modes: object) -> str:
    for mode in _OTHER_SYNTAX.intersection(str(modes).upper().split(",")):
        raise QueryError(f"the sql_mode {mode} is not supported")
    return str(modes)


def _confidence(level: str) -> float:
    check_confidence(float(level))
    return float(level)


_VARIABLES = GlobalVariables(
    SYSTEM_VARIABLES
    | {f"character_set_{it}": (_charset, CHARSET, True) for it in ("client", "results")}
    | {f"collation_{it}": (str, COLLATION, True) for it in ("connection", "database", "server")}
    | {
        "confidence": (_confidence, 0.95, True),
        "license": (str, "Apache-2.0", False),
        "max_allowed_packet": (int, 4 * limits.MAX_CHARACTERS, False),
        "sql_mode": (_sql_mode, "ONLY_FULL_GROUP_BY,STRICT_TRANS_TABLES", True),
        "time_zone": (_zone_name, "UTC", True),
        "version_comment": (str, f"gmstream {version('gmstream')}", False),
        **dict.fromkeys(
            ["default_storage_engine", "default_tmp_storage_engine"], (str, "gmstream", False)
        ),
        # Clients set these as they connect. They change nothing here.
        **dict.fromkeys(["net_read_timeout", "sql_safe_updates"], (int, 0, True)),
        **dict.fromkeys(["session_track_system_variables", "tx_isolation"], (str, "", True)),
    }
)


class Session(mysql_mimic.session.Session):
    """Of mysql-mimic's handling of statements, only that of `set` is used."""

    def __init__(self, streams: Mapping[str, Stream]) -> None:
        super().__init__(SessionVariables(_VARIABLES))
        self.catalog = Catalog(streams)
        self.warnings: list[str] = []
        self.kill: Callable[[int, bool], None] | None = None
        """Ends a connection of the same user, or with False only its statement."""
        self.connection_id = 0

    async def execute(self, sql: str) -> Result | None:
        """The result of the last of some statements."""
        result, began = None, asyncio.get_running_loop().time()
        try:
            async with asyncio.timeout_at(began + self._seconds) as deadline:
                with admission.query(may_be_refused=True):
                    if len(sql) > _MAX_CHEAP_CHARACTERS:
                        await admission.take_permit()
                    statements = await admission.in_thread(dialect.parse, sql)
                    if not statements:
                        raise QueryError("the statement is empty")
                    if any(isinstance(it, exp.Query | exp.Show) for it in statements[:-1]):
                        raise QueryError("there are several queries: send one at a time")
                    for statement in statements:
                        deadline.reschedule(began + self._seconds)
                        result = await self._execute(statement)
        except TimeoutError:
            if not deadline.expired():
                raise
            raise QueryError(
                f"the statement took more than {self._seconds:g} s: narrow it"
            ) from None
        except RecursionError:
            raise QueryError(limits.TOO_DEEP) from None
        except SqlglotError as error:
            raise QueryError(f"the statement is not supported: {error}") from None
        return result

    def clear(self) -> None:
        self.variables, self.warnings = SessionVariables(_VARIABLES), []

    def set(self, name: str, value: object) -> None:
        with _as_query_error(name):
            self.variables.set(name, value)

    async def use(self, database: str) -> None:
        if database.lower() not in (DATABASE, SYSTEM_DATABASE):
            raise QueryError(f"there is no database {database!r}: use {DATABASE}")
        self.database = database.lower()

    @property
    def zone(self) -> tzinfo:
        return dialect.read_zone(str(self.variables.get("time_zone")))

    @property
    def _seconds(self) -> float:
        allowed_ms = self.variables.get("max_execution_time") or math.inf
        return min(allowed_ms / 1000, limits.MAX_SECONDS)

    async def _execute(self, statement: exp.Expr) -> Result | None:
        statement = _as_show(statement)
        if isinstance(statement, exp.Show):
            query = show.as_query(statement, self.catalog, self.variables.list(), self.warnings)
            return await self._query(query)
        self.warnings = []
        match statement:
            case exp.Query():
                most = self.variables.get("sql_select_limit")
                if most is not None and most < limits.MAX_ROWS and not statement.args.get("limit"):
                    statement.limit(max(most, 0), copy=False)
                result = await self._query(statement)
                self.warnings = result.warnings
                return result
            case exp.Set():
                await self._set(statement)
            case exp.Use():
                await self.use(statement.this.name)
            case exp.Kill() if self.kill and statement.this.is_int:
                self.kill(statement.this.to_py(), statement.text("kind").upper() != "QUERY")
            case exp.Transaction() | exp.Commit() | exp.Rollback():
                pass
            case _:
                raise QueryError(
                    f"cannot run {dialect.shown(statement)!r}: a statement is select, show, "
                    "describe, set or use, and none changes a stream"
                )
        return None

    async def _query(self, query: exp.Query) -> Result:
        while isinstance(query, exp.Subquery) and query.is_wrapper:
            query = query.this.pop()
        await admission.in_thread(self._substitute, query)
        confidence = self.variables.get("confidence") or 0.95
        statement = Statement(self.catalog, self.database or DATABASE, self.zone, confidence)
        return await statement.run(query)

    def _substitute(self, query: exp.Query) -> None:
        """Put in the values of variables, and of the functions that describe the session."""
        user = f"{self.username or DATABASE}@%"
        known = {
            **dict.fromkeys(["currentschema", "currentdatabase"], self.database or DATABASE),
            **dict.fromkeys(["currentuser", "sessionuser", "user", "system_user"], user),
            "currentversion": self.variables.get("version"),
            "connection_id": self.connection_id,
        }
        for node in reversed(list(query.find_all(exp.Func, exp.SessionParameter, exp.Hint))):
            name = node.name.lower() if isinstance(node, exp.Anonymous) else node.key
            new: exp.Expr | None = None
            if isinstance(node, exp.SessionParameter):
                with _as_query_error(node.name):
                    value = self.variables.get_variable(node.name)
                new = exp.convert(int(value) if isinstance(value, bool) else value)
            elif name in known:
                new = exp.convert(known[name])
            elif name == "measure" and len(node.expressions) == 1:
                new = exp.Sum(this=node.expressions[0])
            elif not isinstance(node, exp.Hint):
                continue
            if new:
                new.meta.update(node.meta)
            node.replace(new)

    async def _set(self, statement: exp.Set) -> None:
        for item in statement.expressions:
            value = item.this.expression if isinstance(item.this, exp.EQ) else None
            if value and not value.is_string and value.name.upper() in ("DEFAULT", "ON", "OFF"):
                value.replace(exp.var(value.name.upper()))
            elif value and not isinstance(
                value, exp.Literal | exp.Var | exp.Null | exp.Boolean | exp.Column
            ):
                computed = await self._query(exp.select(value.copy()))
                value.replace(exp.convert(computed.rows[0][0].as_py()))
        with _as_query_error(dialect.shown(statement)):
            await self._set_middleware(mysql_mimic.session.Query(statement, "", {}, [], self.query))


def _as_show(statement: exp.Expr) -> exp.Expr:
    if isinstance(statement, exp.Describe) and isinstance(table := statement.this, exp.Table):
        return exp.Show(this="COLUMNS", target=table.this, db=table.args.get("db"))
    text = (
        f"{statement.name} {statement.text('expression')}" if type(statement) is exp.Command else ""
    )
    if keys := re.fullmatch(r"(?is)show\s+(?:keys|indexes)\b(.*)", text):  # sqlglot lacks these
        return dialect.parse(f"show index {keys[1]}")[0]
    return statement


@contextlib.contextmanager
def _as_query_error(subject: str) -> Iterator[None]:
    try:
        yield
    except (QueryError, InputError) as error:
        raise QueryError(str(error)) from None
    except MysqlError as error:
        raise QueryError(error.msg) from None
    except (ValueError, LookupError, AttributeError):
        raise QueryError(f"cannot use that value in {subject}") from None
