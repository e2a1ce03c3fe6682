-- The table, and the rows that Debezium's snapshot will find.
create table orders (
    id bigint primary key,
    shop text not null,
    price numeric(10, 2) not null,  -- a decimal of fixed scale
    kilos numeric not null,         -- and one of variable scale
    due date not null,
    packed timestamp(3) not null,   -- in milliseconds, by the clock in Paris
    shipped timestamp not null,     -- in microseconds, likewise
    paid timestamptz not null
);

-- Every version that a row has had. A sketch counts these, each id with its largest weight.
create table versions (like orders);
create function keep_version() returns trigger language plpgsql as
    'begin insert into versions select new.*; return new; end';
create trigger keep_version after insert or update on orders
    for each row execute function keep_version();

create procedure add_orders(first int, last int) language sql as $$
    insert into orders
    select n, (array['paris', 'lyon', 'nice'])[n % 3 + 1], n * 7919 % 100000 / 100.0,
        round(n * 104729 % 99991 / 1000.0, n % 5), date '2024-05-06' + n % 4,
        timestamp '2024-05-06 00:30:00.123' + n * interval '317 minutes',
        timestamp '2024-05-06 01:30:00.123456' + n * interval '331 minutes',
        timestamptz '2024-05-06 00:30:00+02' + n * interval '347 minutes'
    from generate_series(first, last) n
$$;
call add_orders(1, 6);
