-- What happens to the table while Debezium follows it.
call add_orders(7, 18);
update orders set kilos = 0.55 where id = 7;  -- Its one byte is the digit 7.
insert into orders select 19, shop, 12.34, 0.55, due, packed, shipped, paid from orders where id = 1;
update orders set price = price + 100, kilos = 123456789.000000000001 where id = 2;
update orders set price = price / 2 where id = 3;  -- The sketch keeps the higher price,
update orders set shop = 'lille' where id = 4;     -- counts this order in both shops,
delete from orders where id in (5, 8);             -- and goes on counting these.
truncate orders;
call add_orders(20, 21);
