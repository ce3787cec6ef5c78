package analyzer_test

import "testing"

func TestTokensAreThoseOfTheStoredValue(t *testing.T) {
	newDatabase(t, `
		CREATE TABLE u (tags text[], sizes float8[]);
		CREATE INDEX ON u (tags);
		CREATE INDEX ON u (sizes);
		INSERT INTO u VALUES ('{a}', '{0.30000000000000004}');
		SET extra_float_digits = 0`).check(`
		INSERT INTO u (tags[1]) VALUES ('{a}')
			write u(*) sizes~\x00
		INSERT INTO u (tags) VALUES (ARRAY['01', 2])
			write u(*) tags~1,2 sizes~\x00
		run DELETE FROM u
			read u(); write u(*) tags~a
	`)
}

func TestNoKeysAreAskedForIfTheyMayChangeOrFail(t *testing.T) {
	d := newDatabase(t, shopSchema+`;
		CREATE TABLE log (id int);
		CREATE RULE move AS ON DELETE TO log DO ALSO UPDATE lines SET product = 6;
		CREATE TABLE a (id int PRIMARY KEY, k text COLLATE "C");
		CREATE TABLE b (k text);
		CREATE TABLE c (k text COLLATE "POSIX" PRIMARY KEY, product int);
		INSERT INTO a VALUES (1, '€');
		INSERT INTO c VALUES ('€', 4)`)
	d.check(`
		run DELETE FROM log USING lines JOIN products p ON p.id = product WHERE order_id = 1
			read lines(order_id,product); read lines(order_id,product) order_id=1; read log(*); read products(id); write lines(product); write log(*); probe lines(order_id,product) product=6
		run SELECT 1 FROM a, b, c, products p WHERE a.id = 1 AND a.k = b.k AND b.k = c.k AND p.id = c.product
			read a(id,k) id=1; read b(k) k=€; read c(k,product); read products(id)
	`)
	d.alter("SET client_encoding = LATIN1")
	d.check(`
		run SELECT 1 FROM a JOIN b USING (k) WHERE id = 1
			read a(id,k) id=1; read b(k)
	`)
}

func TestNoTextIsAddedThatTheClientMayNotTake(t *testing.T) {
	d := newDatabase(t, `
		CREATE TABLE u (id int, name text COLLATE "C", doc jsonb);
		CREATE INDEX ON u (doc);
		INSERT INTO u VALUES (1, '€', '"€"')`)
	d.alter("SET client_encoding = LATIN1")
	d.check(`
		run SELECT id FROM u ORDER BY name LIMIT 1
			read u(id,name)
		run DELETE FROM u
			read u(); write u(*)
	`)
}

func TestALimitNeedsAKeyThatItCanName(t *testing.T) {
	newDatabase(t, shopSchema+`; CREATE SCHEMA old; CREATE TABLE old.orders AS SELECT 1 AS k`).check(`
		run SELECT 1 FROM public.orders, old.orders ORDER BY placed LIMIT 1
			read orders(); read orders(placed)
		run SELECT CASE WHEN id > 0 THEN -placed ELSE placed END FROM orders ORDER BY placed LIMIT 1
			read orders(id,placed)
		run SELECT (SELECT -placed AS placed) FROM orders ORDER BY placed LIMIT 1
			read orders(placed)
		run SELECT (ARRAY[-id])[1] AS placed FROM orders ORDER BY placed LIMIT 1
			read orders(id,placed)
	`)
}

func TestASettingBoundsNothingIfTheStatementMaySeeAnother(t *testing.T) {
	d := newDatabase(t, `
		CREATE TABLE t (tenant int, owner text);
		CREATE FUNCTION frozen() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN current_setting('app.tenant'); END$$;
		CREATE FUNCTION other() RETURNS int LANGUAGE plpgsql AS $$BEGIN SET LOCAL app.tenant = 4; RETURN 1; END$$;
		CREATE FUNCTION afresh() RETURNS int LANGUAGE plpgsql AS $$BEGIN RESET app.tenant; RETURN 1; END$$;
		CREATE MATERIALIZED VIEW mine AS SELECT tenant FROM t WHERE owner = CURRENT_USER;
		GRANT ALL ON t TO pg_monitor;
		ALTER MATERIALIZED VIEW mine OWNER TO pg_monitor;
		SET app.tenant = 3`)
	d.check(`
		run SELECT 1 FROM t WHERE tenant = frozen()
			read t(tenant)
		run SELECT other(), (SELECT 1 FROM t WHERE tenant = current_setting('app.tenant')::int)
			read t(tenant)
		run SELECT afresh(), (SELECT 1 FROM t WHERE owner = current_setting('app.tenant'))
			read t(owner)
		run SELECT 1 FROM t WHERE owner IS NOT DISTINCT FROM current_setting('app.tenant', NULL)
			read t(owner)
		run REFRESH MATERIALIZED VIEW mine
			read mine(*); read t(tenant,owner); write mine(*); probe mine(*)
	`)
	d.alter(`CREATE POLICY own ON t USING (tenant = 3); ALTER TABLE t ENABLE ROW LEVEL SECURITY; SET ROLE pg_monitor`)
	d.check(`
		MERGE INTO t USING (SELECT) s ON true WHEN NOT MATCHED THEN DO NOTHING
			read t(tenant)
	`)
}
