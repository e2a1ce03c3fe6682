"""Random statements, each written three ways: for gmstream, and twice for DuckDB on raw events.

The raw events are the table `events`. It has `time` by the session's clock, `epoch` in seconds, and
the same for the first and last instant of each event's pane. One text for DuckDB is exact, and the
other takes whole panes where a range cuts them. No text is translated from another.
"""

from datetime import UTC, datetime, timedelta
from random import Random
from typing import NamedTuple


class Sql(NamedTuple):
    ours: str
    exact: str
    widened: str


def sql(template, *parts, duck=None):
    """`duck` is DuckDB's template, where that differs."""
    parts = [Sql(*[str(it)] * 3) if not isinstance(it, Sql) else it for it in parts]
    templates = [template, *[duck or template] * 2]
    return Sql(*(it.format(*(part[n] for part in parts)) for n, it in enumerate(templates)))


def listed(parts, separator=", "):
    return sql(separator.join(["{}"] * len(parts)), *parts)


CDN = sql("cdn", duck="events")
EDGES = ["ams", "ams-2", "cdg", "CDG", "a:b\\", "o'hare", "50%", "é", ""]
CUSTOMERS = ["acme", "globex", "a_c", "abc", None]
CODES = [200, 404, 500, 503, 99, None]
MEASURES = [
    "count(*) as requests",
    "count(*) filter (where status >= 500) as errors",
    "sum(bytes) as sent",
    "sum(change) as balance",
    "count(distinct client) as clients",
    "count(distinct client) filter (where status = 404) as lost_clients",
    "sum_distinct(path, bytes) as working_set",
    "1 - working_set / sent as best_hit_ratio",
    "sent / errors as sent_an_error",
]
_SENT = "coalesce(sum(bytes) filter ({0}), 0)"
_ERRORS = "count(*) filter ({0} and status >= 500)"
_WORKING_SET = "largest_of_each(list(path * 1000 + bytes) filter ({0} and bytes is not null))"
_RAW = {
    "requests": "count(*) filter ({0} and status is not null)",
    "errors": _ERRORS,
    "sent": _SENT,
    "balance": "coalesce(sum(change) filter ({0}), 0)",
    "clients": "count(distinct client) filter ({0})",
    "lost_clients": "count(distinct client) filter ({0} and status = 404)",
    "working_set": _WORKING_SET,
    "best_hit_ratio": f"(1 - {_WORKING_SET} / nullif({_SENT}, 0))",
    "sent_an_error": f"({_SENT} / nullif({_ERRORS}, 0))",
}
MACROS = """
    create macro first_of_each(falling) as coalesce(list_sum([
        falling[n] % 1000 for n in range(1, len(falling) + 1)
        if n = 1 or falling[n - 1] // 1000 <> falling[n] // 1000
    ]), 0);
    create macro largest_of_each(pairs) as first_of_each(list_reverse_sort(pairs));
"""

_SUNDAY = "time::date - dayofweek(time)::int"
_BUCKETS = [
    ("date(time)", "time::date"),
    ("cast(time as date)", "time::date"),
    ("date_format(time, '%Y-%m-%d')", "strftime(time, '%Y-%m-%d')"),
    ("date_format(time, '%Y-%m-01')", "strftime(time, '%Y-%m-01')"),
    ("date_format(time, '%Y-%m-%d %H:00')", "strftime(time, '%Y-%m-%d %H:00')"),
    ("date_format(time, '%H:%i')", "strftime(time, '%H:%M')"),
    ("date_format(time, '%x-%v')", "strftime(time, '%G-%V')"),
    ("date_format(time, '%W %p')", "strftime(time, '%A %p')"),
    ("date_trunc('month', time)", "date_trunc('month', time)"),
    ("date_trunc('hour', time)", "date_trunc('hour', time)"),
    ("time_bucket(interval 6 hour, time)", "time_bucket(interval 6 hour, time)"),
    ("hour(time)", "hour(time)"),
    ("hour(time) div 6", "hour(time) // 6"),
    ("minute(time) div 15", "minute(time) // 15"),
    ("minute(time) % 2", "minute(time) % 2"),
    ("second(time) = 30", "second(time) = 30"),
    ("hour(time) = 12", "hour(time) = 12"),
    ("extract(hour from time)", "hour(time)"),
    ("dayofweek(time)", "dayofweek(time) + 1"),
    ("weekday(time) >= 5", "isodow(time) >= 6"),
    ("dayname(time)", "dayname(time)"),
    ("day(time)", "day(time)"),
    ("month(time)", "month(time)"),
    ("year(time) * 100 + month(time)", "year(time) * 100 + month(time)"),
    ("quarter(time)", "quarter(time)"),
    ("yearweek(time, 3)", "yearweek(time)"),
    ("last_day(time)", "last_day(time)"),
    ("date(time - interval 6 hour)", "(time - interval 6 hour)::date"),
    ("date(time + interval 1 month)", "(time + interval 1 month)::date"),
    ("date(convert_tz(time, '+00:00', '+02:00'))", "(time + interval 2 hour)::date"),
    ("datediff(time, '2024-10-01') div 3", "(time::date - date '2024-10-01') // 3"),
    ("left(cast(time as char), 10)", "time::date::text"),
    # Superset's grains
    ("date_add(date(time), interval hour(time) hour)", "date_trunc('hour', time)"),
    (
        "date_add(date(time), interval (hour(time)*60 + minute(time)) minute)",
        "date_trunc('minute', time)",
    ),
    ("date(date_sub(time, interval dayofweek(time) - 1 day))", _SUNDAY),
    (
        "date(date_sub(time, interval dayofweek(date_sub(time, interval 1 day)) - 1 day))",
        "date_trunc('week', time)",
    ),
    ("date(date_sub(time, interval dayofmonth(time) - 1 day))", "date_trunc('month', time)"),
    ("date(date_sub(time, interval dayofyear(time) - 1 day))", "date_trunc('year', time)"),
    (
        "makedate(year(time), 1) + interval quarter(time) quarter - interval 1 quarter",
        "date_trunc('quarter', time)",
    ),
]
_EPOCH_BUCKETS = [
    ("unix_timestamp(time) div {0} * {0}", "epoch // {0} * {0}"),
    ("floor(unix_timestamp(time) / {0}) * {0}", "epoch // {0} * {0}"),
    ("unix_timestamp(time) - unix_timestamp(time) % {0}", "epoch // {0} * {0}"),
    ("unix_timestamp(time) % 86400 div {0}", "epoch % 86400 // {0}"),
    ("ceil((unix_timestamp(time) + 1) / {0})", "epoch // {0} + 1"),
]
_OF_KEYS = [
    *[("edge", "edge"), ("customer", "customer"), ("code", "code")] * 3,
    ("upper(edge)", "upper(edge)"),
    ("left(edge, 1)", "left(edge, 1)"),
    ("substring_index(edge, '-', 1)", "split_part(edge, '-', 1)"),
    ("concat(edge, '/', customer)", "edge || '/' || customer"),
    ("char_length(customer)", "length(customer)"),
    ("coalesce(customer, 'none')", "if(customer = '', 'none', customer)"),
    ("nullif(edge, 'ams')", "nullif(edge, 'ams')"),
    ("code >= 500", "try_cast(code as int) >= 500"),
    (
        "case edge when 'ams' then 'north' when 'cdg' then 'south' end",
        "case edge when 'ams' then 'north' when 'cdg' then 'south' end",
    ),
]
_KEY_CONDITIONS = [
    ("edge like 'ams%'", "starts_with(edge, 'ams')"),
    ("edge not like '%g'", "not ends_with(edge, 'g')"),
    ("edge like '%\\%'", "ends_with(edge, '%')"),
    ("customer like 'a\\_c'", "customer = 'a_c'"),
    ("customer like 'a_c'", "customer in ('a_c', 'abc')"),
    ("edge regexp '^[a-c]'", "regexp_matches(edge, '^[a-c]')"),
    ("lower(edge) = 'cdg'", "edge in ('cdg', 'CDG')"),
    ("customer is null", "customer = ''"),
    ("code is not null", "code <> ''"),
    ("customer = null", "null::boolean"),
    ("edge not in ('ams', null)", "edge not in ('ams', null)"),
    ("customer <=> 'acme'", "customer = 'acme'"),
    ("code >= 404", "try_cast(code as int) >= 404"),
    ("code in (200, 99)", "try_cast(code as int) in (200, 99)"),
    ("code between '200' and '500'", "code between '200' and '500'"),
    ("edge < customer", "edge < customer"),
    ("(edge, customer) in (('ams', 'acme'), ('', ''))", "edge || customer in ('amsacme', '')"),
    ("1 = 1", "true"),
]
_CALENDAR_CONDITIONS = [
    ("hour(time) between 9 and 17", "hour(time) between 9 and 17"),
    ("hour(time) = 2", "hour(time) = 2"),
    ("minute(time) = 7", "minute(time) = 7"),
    ("minute(time) < 30", "minute(time) < 30"),
    ("dayofweek(time) in (1, 7)", "isodow(time) >= 6"),
    ("day(time) <> 27", "day(time) <> 27"),
    ("month(time) = 10", "month(time) = 10"),
    ("date_format(time, '%a') = 'Sun'", "isodow(time) = 7"),
    ("time is not null", "true"),
]


def text(value):
    doubled = value.replace("'", "''")
    return sql("'{0}'", doubled.replace("\\", "\\\\"))._replace(
        exact=f"'{doubled}'", widened=f"'{doubled}'"
    )


def pair(texts, *parts):
    return sql(texts[0], *parts, duck=texts[1])


class Statements:
    """`start` and `end` are those of the events, and `pane_s` is about how long their panes are."""

    def __init__(self, seed, zone, start, end, pane_s):
        self.draw, self._zone, self._range, self._pane_s = Random(seed), zone, (start, end), pane_s

    def one(self):
        """A statement, and whether the order of its rows is settled."""
        kinds = [self.grouped] * 8 + [self.ranked, self.through_view, self.joined] * 2
        kinds += [self.of_subquery] * 2 + [self.union, self.windowed, self.listing, self.correlated]
        return self.draw.choice(kinds)()

    def instant(self):
        """Most are bounds of panes."""
        start, end = self._range
        seconds = start.timestamp() + self.draw.uniform(-0.1, 1.1) * (end - start).total_seconds()
        step = self.draw.choice([1, 60, 900, 3600, 3600, *[self._pane_s] * 4])
        time = datetime.fromtimestamp(seconds // step * step, UTC)
        if step == 86_400:
            return time.replace(tzinfo=self._zone).astimezone(UTC)
        return time

    def bound(self, is_wanted, sign=None, time=None):
        """A comparison of the time with a constant. Under a `not`, widening takes from it."""
        draw, time = self.draw, time or self.instant()
        sign = sign or draw.choice([">=", ">=", "<", "<", ">", "<="])
        clock, epoch = time.astimezone(self._zone).replace(tzinfo=None), int(time.timestamp())
        raw = f"{{0}}time {sign} timestamp '{clock}'"
        flipped = sign.translate(str.maketrans("<>", "><"))
        ours, raw = draw.choice(
            [
                (f"time {sign} '{clock}'", raw),
                (f"'{clock.isoformat()}' {flipped} time", raw),
                (f"time {sign} '{time:%Y-%m-%dT%H:%M:%SZ}'", raw),
                (f"time {sign} timestamp '{clock}'", raw),
                (f"time {sign} from_unixtime({epoch})", raw),
                (f"time {sign} str_to_date('{clock}.000000', '%Y-%m-%d %H:%i:%s.%f')", raw),
                (f"time {sign} '{clock + timedelta(days=2)}' - interval 2 day", raw),
                (f"time + interval 1 hour {sign} '{clock + timedelta(hours=1)}'", raw),
                (f"unix_timestamp(time) {sign} {epoch}", f"{{0}}epoch {sign} {epoch}"),
                (f"date(time) {sign} '{clock:%F}'", f"{{0}}time::date {sign} date '{clock:%F}'"),
                (f"date(time) {sign} '{clock}'", f"{{0}}time::date {sign} timestamp '{clock}'"),
                (f"time {sign} '{clock:%F}'", f"{{0}}time {sign} timestamp '{clock:%F}'"),
            ]
        )
        ends = raw.format("first_"), raw.format("last_")
        return Sql(ours, raw.format(""), f"({ends[0]} {'or' if is_wanted else 'and'} {ends[1]})")

    def range(self, is_wanted):
        draw = self.draw
        low, high = sorted([self.instant(), self.instant()])
        clocks = [it.astimezone(self._zone).replace(tzinfo=None) for it in (low, high)]
        ours, value, first, last = draw.choice(
            [
                (
                    f"time between from_unixtime({low.timestamp():.0f}) "
                    f"and from_unixtime({high.timestamp():.0f})",
                    "time",
                    *clocks,
                ),
                (f"time = '{clocks[0]}'", "time", clocks[0], clocks[0]),
                (f"date(time) = '{clocks[0]:%F}'", "time::date", *[clocks[0].date()] * 2),
                (f"date(time) in ('{clocks[1]:%F}')", "time::date", *[clocks[1].date()] * 2),
            ]
        )
        late, early = ("last_", "first_") if is_wanted else ("first_", "last_")
        return Sql(
            ours,
            f"{value} between '{first}' and '{last}'",
            f"({late}{value} >= '{first}' and {early}{value} <= '{last}')",
        )

    def key_condition(self):
        draw = self.draw
        name, values = draw.choice([("edge", EDGES), ("customer", [*CUSTOMERS[:-1], "", "nobody"])])
        some = listed([text(it) for it in draw.choices(values, k=draw.randint(1, 4))])
        return draw.choice(
            [
                sql("{} = {}", name, text(draw.choice(values))),
                sql("{} <> {}", name, text(draw.choice(values))),
                sql("{} in ({})", name, some),
                sql("{} not in ({})", name, some),
                *(pair(draw.choice(_KEY_CONDITIONS)) for _ in range(2)),
            ]
        )

    def condition(self, depth=2, is_wanted=True):
        draw = self.draw
        kind = draw.random() * (1 if depth else 0.7)
        if kind < 0.4:
            return self.key_condition()
        if kind < 0.48:
            return self.bound(is_wanted)
        if kind < 0.55:
            return sql("not ({})", self.bound(not is_wanted))
        if kind < 0.63:
            return self.range(is_wanted)
        if kind < 0.68:
            return pair(draw.choice(_CALENDAR_CONDITIONS))
        if kind < 0.7:
            top = self.top("edge", 3)
            return sql("edge in (select top_key from ({}) as tops)", top)
        if kind < 0.78:
            return sql("not ({})", self.condition(depth - 1, not is_wanted))
        sides = (self.condition(depth - 1, is_wanted) for _ in range(2))
        return sql("(({}) " + draw.choice(["and", "or", "or"]) + " ({}))", *sides)

    def where(self):
        terms = [sql("({})", self.condition()) for _ in range(self.draw.choice([0, 1, 1, 2, 3]))]
        return sql("where {}", listed(terms, " and ")) if terms else sql("")

    def bucket(self):
        if self.draw.random() < 0.25:
            lengths = [20, 60, 90, 300, 900, 3600, 3600, 7200, 86_400, 86_400, 604_800]
            return pair(self.draw.choice(_EPOCH_BUCKETS), self.draw.choice(lengths))
        return pair(self.draw.choice(_BUCKETS))

    def key(self):
        kind = self.draw.random()
        if kind < 0.55:
            return pair(self.draw.choice(_OF_KEYS))
        if kind < 0.95:
            return self.bucket()
        return sql("case when {} then {} end", self.key_condition(), self.bucket())

    def measure(self, name=None, *, is_plain=False):
        """`is_plain` keeps to a measure in one of the wrappers."""
        draw = self.draw
        name = name or draw.choice(list(_RAW))
        column = name + draw.choice(["", "", "", "_low", "_high"]) * (name in list(_RAW)[:7])
        wrapper = draw.choice(["sum", "sum", "max", "min", "avg", "measure"])
        kind = 0 if is_plain else draw.random()
        if kind < 0.65:
            return sql(f"{wrapper}({column})", duck=_RAW[name].format("true"))
        if kind < 0.8:
            form = draw.choice(
                ["sum(case when {} then X end)", "max(if({}, X, 0))", "avg(X) filter (where {})"]
            )
            return sql(form.replace("X", column), sql("({})", self.condition(1)), duck=_RAW[name])
        if kind < 0.85:
            return sql(f"{wrapper}({column} * 8 / 4)", duck=f"{_RAW[name].format('true')} * 2")
        if kind < 0.9:
            parts = self.measure(is_plain=True), self.measure(is_plain=True)
            return sql("{} / {}", *parts, duck="{} / nullif({}, 0)")
        return pair(
            draw.choice(
                [
                    ("count(*)", "count(*)"),
                    ("count(nullif(edge, 'ams'))", "count(nullif(edge, 'ams'))"),
                    ("count(distinct customer)", "count(distinct nullif(customer, ''))"),
                    ("count(code)", "count(nullif(code, ''))"),
                    ("count(null)", "0 * count(*)"),
                    (
                        "count(distinct date(time), edge)",
                        "count(distinct (time::date, edge)) filter (edge <> '')",
                    ),
                    ("max(edge)", "max(edge)"),
                    ("min(date(time))", "min(time::date)"),
                    ("sum(requests - errors)", "count(*) filter (status < 500)"),
                    # These need single events.
                    ("sum(1)", "sum(1)"),
                    ("avg(hour(time))", "avg(hour(time))"),
                    ("sum(sent + 1)", "sum(bytes + 1)"),
                    ("sum(sent / requests)", "sum(bytes)"),
                    ("count(clients)", "count(client)"),
                ]
            )
        )

    def select(self, keys, measures, source=CDN, where=None, *, may_roll_up=False):
        """Its columns are k0, k1... and m0, m1..."""
        draw = self.draw
        columns = [sql("{} as k{}", it, n) for n, it in enumerate(keys)]
        columns += [sql("{} as m{}", it, n) for n, it in enumerate(measures)]
        select = sql("select {} from {} {}", listed(columns), source, where or self.where())
        if not keys:
            return select
        groups = draw.choice(
            [keys, [f"k{n}" for n in range(len(keys))], [n + 1 for n in range(len(keys))]]
        )
        if may_roll_up and len(set(keys)) == len(keys) and draw.random() < 0.1:
            form = "{} group by {} with rollup"
            select = sql(form, select, listed(keys), duck="{} group by rollup ({})")
        else:
            select = sql("{} group by {}", select, listed(groups))
        if measures and draw.random() < 0.25:
            tested = self.measure(is_plain=True)
            if not measures[0].ours.startswith(("max(edge", "min(date")):
                tested = draw.choice([tested, sql("m0")])
            select = sql("{} having {} {}", select, tested, draw.choice(["> 3", "< 20", "<> 0"]))
        return select

    def ordered(self, select, names):
        """By every column, so that a limit is settled. Null comes first in MySQL."""
        draw, terms = self.draw, []
        if draw.random() < 0.4:
            return select, False
        for name in draw.sample(names, len(names)):
            order = draw.choice([("{}", "{} nulls first"), ("{} desc", "{} desc nulls last")])
            terms.append(pair(order, name))
        limit = pair(
            draw.choice([("", ""), ("limit 5", "limit 5"), ("limit 2, 3", "limit 3 offset 2")])
        )
        return sql("{} order by {} {}", select, listed(terms), limit), True

    def parts(self, least_keys=0):
        keys = [self.key() for _ in range(max(self.draw.choice([0, 1, 1, 2, 2, 3]), least_keys))]
        measures = [self.measure() for _ in range(self.draw.randint(1, 3))]
        names = [f"k{n}" for n in range(len(keys))] + [f"m{n}" for n in range(len(measures))]
        return keys, measures, names

    def grouped(self):
        keys, measures, names = self.parts()
        return self.ordered(self.select(keys, measures, may_roll_up=True), names)

    def top(self, key, count, where=None):
        form = "select {0} as top_key, {1} as top_value from {2} {3} group by {0} order by "
        parts = key, self.measure(is_plain=True), CDN, where or sql("")
        ours, duck = "top_value desc, top_key", "top_value desc nulls last, top_key"
        return sql(f"{form}{ours} limit {count}", *parts, duck=f"{form}{duck} limit {count}")

    def ranked(self):
        key = self.draw.choice(["edge", "customer", "code"])
        return self.top(key, self.draw.randint(1, 4), self.where()), True

    def listing(self):
        keys = [self.key() for _ in range(self.draw.randint(1, 2))]
        columns = listed([sql("{} as k{}", it, n) for n, it in enumerate(keys)])
        select = sql("select distinct {} from {} {}", columns, CDN, self.where())
        return self.ordered(select, [f"k{n}" for n in range(len(keys))])

    def through_view(self):
        """As BI tools send it: the stream is wrapped in a select that does not group."""
        keys, measures, names = self.parts()
        view = sql("select * from {} {}", CDN, self.where())
        if self.draw.random() < 0.3:
            view = sql("select * from ({}) as inner_view {}", view, self.where())
        if self.draw.random() < 0.5:
            select = self.select(keys, measures, sql("({}) as virtual_table", view))
        else:
            select = sql("with v as ({}) {}", view, self.select(keys, measures, sql("v")))
        return self.ordered(select, names)

    def joined(self):
        draw, (keys, measures, names) = self.draw, self.parts()
        regions = """(select 'ams' as place, 'north' as region union all select 'cdg', 'south'
            union all select 'ams-2', 'north' union all select 'lhr', 'west'
            union all select 'ams', 'west') as regions"""
        if draw.random() < 0.5:
            top = self.top("edge", 3, self.where())
            source = sql("{} join ({}) as series_limit on edge = top_key", CDN, top)
            return self.ordered(self.select(keys, measures, source), names)
        keys, names = [*keys, sql("region")], [*names, f"k{len(keys)}"]
        if draw.random() < 0.5:
            source = sql(
                "{} {} {} on edge = place", CDN, draw.choice(["join", "left join"]), regions
            )
            if draw.random() < 0.5:
                source = sql("(select * from {} {}) as regions", source, self.where())
            return self.ordered(self.select(keys, measures, source), names)
        source = sql("{} left join {} on edge = place and {}", regions, CDN, self.condition(0))
        select = self.select([sql("region")], [self.measure(is_plain=True)], source, sql(" "))
        return select, False

    def of_subquery(self):
        """Over a subquery's rows, an aggregate has its plain meaning or is refused."""
        draw = self.draw
        keys = [self.key(), self.key()]
        inner = self.select(keys, [self.measure(is_plain=True)])
        total = draw.choice(["sum(m0)", "avg(m0)", "max(m0)", "min(m0)", "sum(m0 / 2)", "count(*)"])
        total = draw.choice([sql(total), sql("avg(per_row(m0))", duck="avg(m0)")])
        form = draw.choice(
            [
                "select {1} from ({0}) as t",
                "select k0, {1} from ({0}) as t where m0 > 1 group by k0",
                "select k0, k1, {1} from ({0}) as t group by 1, 2",
                "with t as ({0}) select {1} from t where m0 < (select max(m0) from t) group by k1",
            ]
        )
        return sql(form, inner, total), False

    def union(self):
        key, operator = self.key(), self.draw.choice(["union all", "union", "except", "intersect"])
        name = self.draw.choice(list(_RAW))
        a, b = (self.select([key], [self.measure(name, is_plain=True)]) for _ in range(2))
        if self.draw.random() < 0.5:
            return self.ordered(sql("{} " + operator + " {}", a, b), ["k0", "m0"])
        form = """with a as ({}), b as ({})
            select a.k0, a.m0 - b.m0 from a left join b on a.k0 = b.k0"""
        return sql(form, a, b), False

    def windowed(self):
        key, value = self.key(), self.measure(is_plain=True)
        orders = [sql("{}", it, duck="{} nulls first") for it in (key, value)]
        window = self.draw.choice(
            [
                sql("rank() over (order by {})", orders[1]),
                sql("{0} - lag({0}) over (order by {1})", value, orders[0]),
                sql("sum({}) over (order by {})", value, orders[0]),
                sql("max({}) over ()", value),
                sql(
                    "avg(per_row({})) over (order by {} rows 2 preceding)",
                    *(value, orders[0]),
                    duck="avg({}) over (order by {} rows 2 preceding)",
                ),
            ]
        )
        form = "select {0}, {1}, {2} from {3} {4} group by {0}"
        return sql(form, key, value, window, CDN, self.where()), False

    def correlated(self):
        """A rolling count, and each group's share of the whole."""
        value = self.measure(is_plain=True)
        if self.draw.random() < 0.5:
            days = sql(
                "select distinct date(time) as d from cdn",
                duck="select distinct time::date as d from events",
            )
            test = sql(
                "date(time) between d - interval 2 day and d",
                duck="time::date between d - 2 and d",
            )
            form = "select d, {1} from ({0}) as days join {2} on {3} {4} group by d"
            return sql(form, days, value, CDN, test, self.where()), False
        form = """select e, (select {0} from {1} where edge = e and {2})
            from (select distinct edge as e from {1}) as edges"""
        return sql(form, value, CDN, self.condition(1)), False
