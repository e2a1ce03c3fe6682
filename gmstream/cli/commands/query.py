"""`gmstream query`: its flags, from the table of queries. cli/queries.py asks and prints.

A key may be any word, so the query is chosen by a flag such as --series, and not by a subcommand.
Arguments are always parsed as expressions, so a query that takes only keys can later take more.
"""

from pathlib import Path
from typing import Any

import click

from gmstream.cli.logs import note
from gmstream.cli.options import client_options, flag_name
from gmstream.cli.queries import BY_VALUE, QueryRunner
from gmstream.cli.replies import Printer
from gmstream.errors import QueryError
from gmstream.query.queries import PAGING, PARAMETERS, QUERIES, STATEMENT, UNION, Query
from gmstream.secrets import read_token

_QUESTIONS = {name: it for name, it in QUERIES.items() if it.has_flag}
_QUESTIONS["streams"] = Query("The streams.")
_QUESTIONS["sql"] = Query(
    "The rows of a SQL statement, which is the argument.", STATEMENT, ("timezone", "confidence")
)
_KEYWORDS = {name for question in _QUESTIONS.values() for name in question.keywords} - {"format"}
_MADE_FLAGS = [
    *(click.Option([flag_name(n)], is_flag=True, help=it.summary) for n, it in _QUESTIONS.items()),
    *(
        click.Option(
            [flag_name(n)],
            help=it.help,
            metavar=it.metavar,
            type=it.kind,
            multiple=it.repeats or n == "measure",
        )
        for n, it in PARAMETERS.items()
        if n in _KEYWORDS
    ),
]


@click.command(short_help="Ask a worker for measures, by flags or in SQL.", params=_MADE_FLAGS)
@click.argument("expressions", metavar="[EXPRESSION]...", nargs=-1)
@click.option(
    "--operands",
    metavar="JSON",
    help='Give names their own stream, keys, range, filter and by: {"new": {"start": "-1h"}}.',
)
@click.option(
    "--url", metavar="URL", default="http://127.0.0.1:6066", show_default=True, help="Any worker."
)
@client_options
@click.option("--stream", metavar="NAME", help="The stream to ask. [default: the only one]")
@click.option(
    "--output",
    type=click.Choice(["table", "json", "csv", "arrow", "parquet"]),
    help="json is JSON Lines, with the members of the HTTP reply. The last two are for --table. "
    "[default: table]",
)
def query(
    expressions: tuple[str, ...],
    url: str,
    token_file: Path | None,
    server_ca: Path | None,
    **flags: Any,
) -> None:
    """Ask a worker, or `gmstream serve`, for a stream's measures.

    --sql runs a statement, and --table lists every measure. With no such flag, the answer is one
    measure's value for the keys in EXPRESSION.

    A name in EXPRESSION is a key. | is union, & intersection and - difference. Quote a key that
    has signs or spaces in it. No expression means all keys. --every alone implies --series, and
    --by alone --keys. With --by and no key, --series, --drift and --distinct answer for each value.

    \b
      gmstream query '(EWR & JFK) - LGA' --start 2013-07-01 --end 2013-08-01
      gmstream query '"edge-1" | "edge-2"' --series --start -1h
      gmstream query --every 1d --timezone Europe/Paris --start -7d
      gmstream query --table --by edge --every 1h --output csv
      gmstream query --sql 'select edge, sum(clients) from cdn group by edge'
      gmstream query --cohorts --every 1mo --measure users
      gmstream query --top JFK --start -1h
      gmstream query --similarity EWR JFK
      gmstream query --similar JFK --limit 5
      gmstream query --keys --limit 10
      gmstream query --by country --filter customer=acme
      gmstream query --series --by country --limit 5
    """
    from gmstream.web.endpoint import Endpoint

    chosen = [name for name in _QUESTIONS if flags.pop(name)]
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    if "every" in given and not chosen:
        chosen = ["series"]
    if "by" in given and not (chosen or expressions):
        chosen = ["keys"]
    name = _choose(chosen, given, expressions)
    has_range = name in QUERIES and "start" in QUERIES[name].keywords
    printer = Printer(given.pop("output", "table"), given.get("confidence", 0.95))
    runner = QueryRunner(Endpoint(url, read_token(token_file), server_ca=server_ca), given, printer)
    # Check for lag before the query. Afterwards the worker may have caught up, hiding a low answer.
    caveats = runner.caveats() if has_range else []
    if has_range:
        printer.zone, printer.has_times = runner.zone(), runner.has_times()
    runner.run(name, expressions)
    for caveat in caveats:
        note(caveat)


def _choose(chosen: list[str], given: dict[str, Any], expressions: tuple[str, ...]) -> str:
    """The name of the query. Raises if it would ignore one of the flags or arguments."""
    if len(chosen) > 1:
        raise QueryError(
            f"{' and '.join(map(flag_name, chosen[:2]))} are different questions: give one"
        )
    name, shown = (chosen[0], flag_name(chosen[0])) if chosen else ("cardinality", "a query")
    _, arguments, keywords, *_ = (QUERIES | _QUESTIONS)[name]
    if len(expressions) not in (range(2) if arguments is UNION else arguments.counts):
        raise QueryError(
            f"{shown} takes {arguments.description}, and was given {list(expressions)}"
        )
    is_by_value = "by" in given and not expressions and arguments is UNION
    if is_by_value and name not in BY_VALUE:
        raise QueryError(
            f"--by has no meaning for {shown} of all keys: name a value, as in "
            f"{shown} VALUE --by DIMENSION"
        )
    output = given.get("output", "table")
    own = {
        "stream": name not in ("streams", "sql"),
        "output": name != "sketch",
        "operands": not chosen,
    }
    for flag in given:
        if not (flag in keywords or own.get(flag) or (is_by_value and flag in PAGING)):
            advice = ", or give --by and no key" if name in BY_VALUE and flag in PAGING else ""
            raise QueryError(f"--{flag} has no meaning for {shown}: leave it out{advice}")
    if name == "similarities" and "confidence" in given and output == "table":
        raise QueryError(f"--confidence has no meaning for the table of {shown}: add --output json")
    if name != "table" and output in ("arrow", "parquet"):
        raise QueryError(f"--output {output} is only for --table: give json or csv")
    if name != "table" and "measure" in given:
        given["measure"], *others = given["measure"]
        if others:
            raise QueryError(f"{shown} takes one --measure. For several, use --table")
    return name
