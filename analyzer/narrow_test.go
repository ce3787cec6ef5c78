package analyzer_test

import "testing"

func TestTokensBoundWhatHasNoPlainValue(t *testing.T) {
	newDatabase(t, `
		CREATE EXTENSION citext;
		CREATE TABLE u (id int, email text, nick citext, tags text[], doc jsonb, ip inet);
		CREATE UNIQUE INDEX ON u (lower(email));
		INSERT INTO u VALUES (1, 'Ann', 'An', '{a,b}', '{"k": ["x", {"l": "y"}]}', '97.98.99.100')`).check(`
		SELECT 1 FROM u WHERE lower(email) = lower($1) <- Ann@X
			read u(email) email~ann@x
		SELECT 1 FROM u WHERE upper(trim(email)) = 'ANN'
			read u(email) email~ann
		SELECT 1 FROM u WHERE lower(email) = 'änn'
			read u(email)
		SELECT 1 FROM u WHERE lower(email) <> 'ann'
			read u(email)
		SELECT 1 FROM u WHERE trim(email, 'a') = 'nn'
			read u(email)
		SELECT 1 FROM u WHERE nick = $1 OR nick = 'B'::citext <- An
			read u(nick) nick~an,b
		SELECT 1 FROM u WHERE tags @> ARRAY['a', 'b'] AND 'c' = ANY (tags)
			read u(tags) tags~a
		SELECT 1 FROM u WHERE tags && $1 <- {a,b}
			read u(tags) tags~a,b
		SELECT 1 FROM u WHERE tags @> '{}' AND tags <@ '{a}'
			read u(tags)
		SELECT 1 FROM u WHERE doc->'k'->>'l' = $1 OR doc @> '{"k": "z"}' <- y
			read u(doc) doc~sy,sz
		SELECT 1 FROM u WHERE doc->>'k' = '{}'
			read u(doc)
		SELECT 1 FROM u WHERE ip = '97.98.99.100'
			read u(ip) ip~\x04abcd
		SELECT 1 FROM u WHERE ip << '97.98.99.0/24'
			read u(ip) ip~\x04abc\x00...
		INSERT INTO u (email, tags) VALUES (lower('Bo'), '{c,d}')
			write u(*) id=null email~bo nick~\x00 tags~c,d doc~\x00 ip~\x00; probe u(email) email~bo
		run DELETE FROM u WHERE tags @> '{a}'
			read u(tags) tags~a; write u(*) email~ann nick~an tags~a,b doc~sx,sy ip~\x04abcd
		UPDATE u SET id = 2 WHERE tags @> '{a}'
			read u(tags) tags~a; write u(id)
	`)
}

const shopSchema = `
	CREATE TABLE orders (id int PRIMARY KEY, buyer int, placed int);
	CREATE INDEX ON orders (buyer);
	CREATE TABLE lines (order_id int, product int, PRIMARY KEY (order_id, product));
	CREATE TABLE products (id int PRIMARY KEY, stock int);
	INSERT INTO orders VALUES (1, 7, 10), (2, 7, 20), (3, 8, 30);
	INSERT INTO lines VALUES (1, 4), (2, 5), (3, 6);
	INSERT INTO products SELECT generate_series(4, 6), 1;
	CREATE FUNCTION stock_of(o int) RETURNS bigint LANGUAGE sql
		AS 'SELECT sum(stock) FROM lines JOIN products ON id = product WHERE order_id = o'`

func TestTheServerGivesTheKeysOfAJoin(t *testing.T) {
	newDatabase(t, shopSchema).check(`
		run SELECT stock FROM lines JOIN products ON id = product WHERE order_id = 1
			read lines(order_id,product) order_id=1; read products(id,stock) id=4
		run SELECT 1 FROM (SELECT id FROM orders WHERE buyer = 7 LIMIT 5) o JOIN lines ON order_id = o.id LEFT JOIN products p ON p.id = product
			read lines(order_id,product) order_id=1,2; read orders(id,buyer) buyer=7; read products(id) id=4,5
		run SELECT 1 FROM lines WHERE order_id = (SELECT id FROM orders WHERE buyer = 8)
			read lines(order_id) order_id=3; read orders(id,buyer) buyer=8
		run SELECT 1 FROM orders o RIGHT JOIN lines ON order_id = o.id AND buyer = 8
			read lines(order_id); read orders(id,buyer) buyer=8
		run SELECT 1 FROM orders o JOIN lines ON order_id = o.id WHERE placed = 10
			read lines(order_id); read orders(id,placed) placed=10
		run SELECT stock_of(1)
			read lines(order_id,product) order_id=1; read products(id,stock)
		SELECT stock FROM lines JOIN products ON id = product WHERE order_id = 1
			read lines(order_id,product) order_id=1; read products(id,stock)
	`)
}

func TestAReadEndsAtTheLastRowOfItsLimit(t *testing.T) {
	newDatabase(t, shopSchema).check(`
		run SELECT id FROM orders ORDER BY placed LIMIT 2
			read orders(id,placed) placed=null,[..20]
		run SELECT id AS placed FROM orders o ORDER BY placed DESC LIMIT 1
			read orders(id,placed) id=null,[3..]
		run SELECT id FROM orders ORDER BY placed LIMIT 4
			read orders(id,placed)
		run SELECT count(*) OVER () FROM orders ORDER BY placed LIMIT 1
			read orders(placed)
		run SELECT id FROM orders ORDER BY placed LIMIT 1 FOR UPDATE
			read orders(id,placed)
	`)
}

func TestAnUpsertTouchesOnlyTheRowsThatItReturns(t *testing.T) {
	newDatabase(t, shopSchema).check(`
		run INSERT INTO products SELECT generate_series(4, 4), 1 ON CONFLICT (id) DO UPDATE SET stock = 2
			read products(id) id=4; write products(*) id=4 stock=1; write products(stock) id=4; probe products(id) id=4
		run INSERT INTO products SELECT generate_series(4, 5), 1 ON CONFLICT (id) DO UPDATE SET stock = 2 WHERE products.id = 4
			read products(id); write products(*) id=4 stock=1; write products(stock) id=4; probe products(id)
	`)
}

func TestRowSecurityBoundsRowsByASetting(t *testing.T) {
	d := newDatabase(t, `
		CREATE TABLE direct (tenant int, v int);
		CREATE TABLE wrapped (LIKE direct);
		CREATE FUNCTION tenant() RETURNS int STABLE LANGUAGE sql AS $$SELECT NULLIF(current_setting('app.tenant', true), '')::int$$;
		CREATE POLICY own ON direct USING (tenant = current_setting('app.tenant')::int);
		CREATE POLICY own ON wrapped USING (tenant = tenant());
		CREATE POLICY common ON wrapped FOR SELECT USING (tenant = 0);
		ALTER TABLE direct ENABLE ROW LEVEL SECURITY;
		ALTER TABLE wrapped ENABLE ROW LEVEL SECURITY;
		CREATE VIEW owners AS SELECT * FROM direct;
		GRANT ALL ON direct, wrapped, owners TO pg_monitor;
		SET app.tenant = 3`)
	d.check(`
		run SELECT v FROM direct
			read direct(tenant,v)`)
	d.alter("SET ROLE pg_monitor")
	d.check(`
		run UPDATE direct SET v = 1
			read direct(tenant) tenant=3
		run SELECT v FROM wrapped
			read wrapped(tenant,v) tenant=0,3
		run SELECT v FROM owners
			read direct(tenant,v)
		run SELECT set_config('app.tenant', '4', true), (SELECT v FROM direct)
			read direct(tenant,v)
	`)
}
