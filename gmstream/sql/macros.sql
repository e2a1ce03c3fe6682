-- MySQL's functions that sqlglot does not translate to DuckDB's, or not to the same effect.
-- dialect.py lets a statement call each that begins with mysql_, without that prefix.

create macro to_zone(utc, zone) as timezone(zone, timezone('UTC', utc));
create macro from_zone(clock, zone) as timezone('UTC', timezone(zone, clock));
create macro unix_seconds(utc) as floor(epoch(utc))::bigint;
create macro quotient(a, b) as trunc(a / nullif(b, 0))::bigint;

-- In a year whose weeks begin on `weekday` (Sunday is 0), and whose week 1 has 4 days or more.
create macro long_week(day, weekday) as
    (dayofyear(day) + 9 - (dayofweek(day) + 7 - weekday) % 7) // 7;

create macro mysql_week
    (day) as strftime(day::date, '%U')::int,
    (day, mode) as case mode
        when 0 then strftime(day::date, '%U')::int
        when 1 then long_week(day::date, 1)
        when 2 then strftime(day::date - dayofweek(day::date)::int, '%U')::int
        when 3 then weekofyear(day::date)
        when 4 then long_week(day::date, 0)
        when 5 then strftime(day::date, '%W')::int
        when 7 then strftime(date_trunc('week', day::date), '%W')::int
        else error('week takes the modes 0 to 5 and 7')
    end;
create macro mysql_yearweek
    (day) as strftime(day::date - dayofweek(day::date)::int, '%Y%U')::int,
    (day, mode) as case
        when mode in (0, 2) then strftime(day::date - dayofweek(day::date)::int, '%Y%U')::int
        when mode in (1, 3) then yearweek(day::date)
        else error('yearweek takes the modes 0 to 3')
    end;
create macro mysql_weekday(day) as isodow(day::date) - 1;
create macro mysql_makedate(year, day) as
    case when day > 0 then make_date(year::int, 1, 1) + (day::int - 1) end;

create macro mysql_substring_index(text, separator, count) as array_to_string(
    case
        when separator = '' then [text[:0]]
        when count < 0 then string_split(text, separator)[count:]
        else string_split(text, separator)[:count]
    end,
    separator
);
create macro mysql_substring(text, start, count := 2147483647) as case
    when start = 0 or start < -length(text) or count < 0 then text[:0]
    else substring(text, start, count)
end;
create macro mysql_split_part(text, separator, number) as split_part(text, separator, number);
create macro mysql_per_row(value) as value;
