"""`show` and `describe`, each as a query."""

from collections.abc import Iterable, Sequence
from typing import cast

import sqlglot
from sqlglot import exp

from gmstream.errors import QueryError
from gmstream.sql.catalog import DATABASE, Catalog
from gmstream.sql.dialect import trusted

_COLUMNS = """column_name as `Field`, column_type as `Type`, {collation} is_nullable as `Null`,
    column_key as `Key`, column_default as `Default`, extra as `Extra` {more}"""
_FULL = {
    "collation": "collation_name as `Collation`,",
    "more": ", privileges as `Privileges`, column_comment as `Comment`",
}
_SELECTS = {
    "DATABASES": "schema_name as `Database` from information_schema.schemata",
    "TABLE STATUS": """table_name as `Name`, engine as `Engine`, table_rows as `Rows`,
        table_collation as `Collation`, table_comment as `Comment`
        from information_schema.tables""",
    "CHARACTER SET": """character_set_name as `Charset`, description as `Description`,
        default_collate_name as `Default collation`, maxlen as `Maxlen`
        from information_schema.character_sets""",
    "COLLATION": """collation_name as `Collation`, character_set_name as `Charset`, id as `Id`,
        is_default as `Default`, is_compiled as `Compiled`, sortlen as `Sortlen`
        from information_schema.collations""",
}
_ALWAYS_EMPTY = {
    "INDEX": """Table Non_unique Key_name Seq_in_index Column_name Collation Cardinality Sub_part
        Packed Null Index_type Comment Index_comment""",
    "STATUS": "Variable_name Value",
    "ERRORS": "Level Code Message",
    "ENGINES": "Engine Support Comment Transactions XA Savepoints",
    "TRIGGERS": "Trigger Event Table Statement Timing",
    "FUNCTION STATUS": "Db Name Type Comment",
    "PROCEDURE STATUS": "Db Name Type Comment",
}
WARNING_CODE = 1642  # MySQL's for a warning that is not one of its own


def as_query(
    show: exp.Show, catalog: Catalog, variables: Iterable[tuple[str, object]], warnings: list[str]
) -> exp.Query:
    kind, is_full = show.name.upper(), bool(show.args.get("full"))
    is_own = (show.text("db") or DATABASE).lower() == DATABASE
    if kind in ("COLUMNS", "CREATE TABLE", "INDEX"):
        table = catalog.table(
            show.text("target") if is_own else f"{show.text('db')}.{show.text('target')}"
        )
    if kind == "COLUMNS":
        columns = _COLUMNS.format(**(_FULL if is_full else dict.fromkeys(_FULL, "")))
        query = _select(f"{columns} from information_schema.columns")
        query = query.where(exp.column("table_name").eq(table.stream.name))
    elif kind == "TABLES":
        columns = f"table_name as Tables_in_{DATABASE}" + ", table_type as Table_type" * is_full
        query = _select(f"{columns} from information_schema.tables where {is_own}")
    elif kind == "CREATE TABLE":
        query = _listing(["Table", "Create Table"], [(table.stream.name, table.definition())])
    elif kind == "VARIABLES":
        rows = [(name, _variable_text(value)) for name, value in variables]
        query = _listing(["Variable_name", "Value"], rows)
    elif kind == "WARNINGS":
        query = _listing(
            ["Level", "Code", "Message"], [("Warning", WARNING_CODE, it) for it in warnings]
        )
    elif kind in _ALWAYS_EMPTY:
        query = _listing(_ALWAYS_EMPTY[kind].split(), [])
    elif kind in _SELECTS:
        query = _select(_SELECTS[kind])
    else:
        raise QueryError(f"show {kind.lower()} is not supported")
    names = [exp.column(name, quoted=True) for name in query.named_selects]
    for name in names:
        name.meta["label"] = name.name
    shown = exp.select(*names).from_(query.subquery("shown"))
    if like := show.args.get("like"):
        return shown.where(names[0].like(like))
    return shown.where(show.args["where"].this) if show.args.get("where") else shown


def _select(sql: str) -> exp.Select:
    return cast(exp.Select, sqlglot.parse_one(f"select {sql}", "mysql"))


def _listing(names: list[str], rows: Sequence[tuple[object, ...]]) -> exp.Select:
    values = exp.values(rows or [("",) * len(names)], "listed", names)
    for literal in values.find_all(exp.Literal):
        trusted(literal)
    columns = (exp.column(name, quoted=True) for name in names)
    return exp.select(*columns).from_(values).where(exp.convert(bool(rows)))


def _variable_text(value: object) -> str:
    if isinstance(value, bool):
        return "ON" if value else "OFF"
    return "" if value is None else str(value)
