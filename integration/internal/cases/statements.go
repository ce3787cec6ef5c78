package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// statements are the shapes of SQL in which a read or a write is easy to overlook.
func statements() []schedule.Case {
	reads := func(name string, read step) schedule.Case { return edge{name: name, read: steps(read)}.overlaps() }
	writes := func(name string, write step) schedule.Case { return edge{name: name, write: steps(write)}.overlaps() }
	both := func(name string, read, write step) schedule.Case {
		return edge{name: name, read: steps(read), write: steps(write)}.overlaps()
	}
	insert := exec("INSERT INTO item VALUES (3, NULL, 30)")

	return []schedule.Case{
		reads("OR across columns", query("SELECT sum(v) FROM item WHERE id = 2 OR owner = 'ann'")),
		reads("NOT", query("SELECT sum(v) FROM item WHERE NOT (id = 2 AND owner = 'bob')")),
		reads("outer join keeps unmatched rows", query("SELECT sum(a.v) FROM item a LEFT JOIN item b ON b.id = a.id AND a.id = 2")),
		reads("set operation", query("SELECT v FROM item WHERE id = 2 UNION SELECT v FROM item WHERE id = 1 ORDER BY 1")),
		reads("whole row", query("SELECT to_jsonb(i)::text FROM item i WHERE id = 1")),
		reads("window sees rows that are filtered later", query("SELECT s FROM (SELECT id, sum(v) OVER () s FROM item) w WHERE id = 2")),
		both("LIMIT sees rows that are filtered later",
			query("SELECT count(*) FROM (SELECT id FROM item ORDER BY v DESC LIMIT 1) top WHERE id = 2"), insert),
		both("IS NULL", query("SELECT count(*) FROM item WHERE owner IS NULL"), insert),
		both("count reads existence", query("SELECT count(*) FROM item"), exec("DELETE FROM item WHERE id = 1")),
		both("UPDATE that matches nothing reads", exec("UPDATE item SET v = 0 WHERE id = 3"), insert),
		both("DELETE that matches nothing reads", exec("DELETE FROM item WHERE id = 3"), insert),
		both("row moves into the region", query("SELECT count(*) FROM item WHERE id = 3"), exec("UPDATE item SET id = id + 2 WHERE id = 1")),
		reads("INSERT SELECT", exec("INSERT INTO item SELECT 3, 'cy', v FROM item WHERE id = 1")),
		reads("UPDATE FROM", exec("UPDATE item a SET v = b.v FROM item b WHERE a.id = 2 AND b.id = 1")),
		reads("DELETE USING", exec("DELETE FROM item a USING item b WHERE a.id = 2 AND b.id = 1 AND b.v = 10")),
		writes("writing CTE", query("WITH w AS (UPDATE item SET v = 0 WHERE id = 1) SELECT 1")),
		writes("upsert", exec("INSERT INTO item VALUES (1, 'cy', 5) ON CONFLICT (id) DO UPDATE SET v = excluded.v")),
		writes("MERGE", exec("MERGE INTO item USING (VALUES (1)) s(id) ON item.id = s.id WHEN MATCHED THEN UPDATE SET v = 0")),
		writes("EXPLAIN ANALYZE", exec("EXPLAIN ANALYZE UPDATE item SET v = 0 WHERE id = 1")),
		reads("case, quotes and comments", query("sElEcT/* id = 2 /* nested */ */\"v\" -- WHERE id = 2\rFROM PUBLIC.U&\"it\\0065m\"\r\nWHERE (ID)::int8 = '1';")),
	}
}

// names are the ways in which one table goes by two names, or two by one.
func names() []schedule.Case {
	const (
		tenant     = "CREATE SCHEMA tenant; CREATE TABLE tenant.item (LIKE item INCLUDING ALL);"
		tenantSeed = "INSERT INTO tenant.item VALUES (1, 'cy', 70);"
		partitions = `
			CREATE TABLE events (id int, v int) PARTITION BY RANGE (id);
			CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
			CREATE TABLE late (v int, id int);
			ALTER TABLE events ATTACH PARTITION late FOR VALUES FROM (10) TO (20);`
		child = "CREATE TABLE special () INHERITS (item);"
		// The schema named after the user hides public, but not from another role.
		userSchema = `DO $$ BEGIN EXECUTE format(
			'CREATE SCHEMA %1$I; CREATE TABLE %1$I.stock (v int)', current_user); END $$;
			CREATE TABLE public.stock (v int); GRANT ALL ON public.stock, flag TO pg_monitor;`
	)
	inTenant := []string{"SET search_path = tenant, public"}
	writeTenant := steps(exec("UPDATE tenant.item SET v = 0 WHERE id = 1"))
	temporary := []string{"CREATE TEMP TABLE item (id int, v int) ON COMMIT DELETE ROWS"}

	return []schedule.Case{
		edge{name: "search_path", schema: tenant, seed: tenantSeed, readerSession: inTenant, write: writeTenant}.overlaps(),
		edge{name: "search_path keeps tenants apart", schema: tenant, seed: tenantSeed, readerSession: inTenant}.misses(),
		edge{
			name: "SET LOCAL search_path", schema: tenant, seed: tenantSeed, write: writeTenant,
			read: steps(readItem.Glued(), exec("SET LOCAL search_path = tenant, public").Glued(), readItem),
		}.overlaps(),
		edge{
			name: "set_config of search_path", schema: tenant, seed: tenantSeed, write: writeTenant,
			read: steps(query("SELECT set_config('search_path', $1, true)", "tenant, public").Glued(), readItem),
		}.overlaps(),
		edge{
			name: "search_path restored by ROLLBACK TO", schema: tenant, seed: tenantSeed,
			read: steps(exec("SAVEPOINT s").Glued(), exec("SET search_path = tenant, public").Glued(), readItem.Glued(), exec("ROLLBACK TO s").Glued(), readItem),
		}.overlaps(),
		edge{
			name: "function with its own search_path", seed: tenantSeed, write: writeTenant,
			schema: tenant + "CREATE FUNCTION peek() RETURNS int LANGUAGE sql SET search_path = tenant AS 'SELECT v FROM item WHERE id = 1'",
			read:   steps(query("SELECT peek()")),
		}.overlaps(),
		edge{
			name: "role", schema: userSchema, readerSession: []string{"SET ROLE pg_monitor"},
			read: steps(query("SELECT count(*) FROM stock")), write: steps(exec("INSERT INTO public.stock VALUES (1)")),
		}.overlaps(),
		edge{
			name:   "nested views with swapped columns",
			schema: "CREATE VIEW inner_view AS SELECT id AS v, v AS id FROM item; CREATE VIEW outer_view AS SELECT * FROM inner_view",
			read:   steps(query("SELECT v FROM outer_view WHERE id = 10")),
		}.overlaps(),
		edge{
			name: "write through a view", schema: "CREATE VIEW swapped AS SELECT id AS v, v AS id FROM item",
			write: steps(exec("UPDATE swapped SET id = 0 WHERE v = 1")),
		}.overlaps(),
		edge{name: "CTE hides a table", read: steps(query("WITH item AS (SELECT id + 1 AS id, v FROM item) SELECT v FROM item WHERE id = 2"))}.overlaps(),
		edge{name: "column aliases", read: steps(query("SELECT id FROM item AS i (v, owner, id) WHERE v = 1"))}.overlaps(),
		edge{
			name: "partition written, parent read", schema: partitions,
			read: steps(query("SELECT count(*) FROM events WHERE id = 15")), write: steps(exec("INSERT INTO late VALUES (1, 15)")),
		}.overlaps(),
		edge{
			name: "parent written, partition read", schema: partitions,
			read: steps(query("SELECT count(*) FROM late WHERE id = 15")), write: steps(exec("INSERT INTO events VALUES (15, 1)")),
		}.overlaps(),
		edge{
			name: "row moves between partitions", schema: partitions, seed: "INSERT INTO events VALUES (5, 1)",
			read: steps(query("SELECT count(*) FROM late")), write: steps(exec("UPDATE events SET id = 15 WHERE id = 5")),
		}.overlaps(),
		edge{
			name: "other key of a partitioned table commits", schema: partitions,
			read: steps(query("SELECT count(*) FROM events WHERE id = 15")), write: steps(exec("INSERT INTO late VALUES (15, 16)")),
		}.misses(),
		edge{
			name: "child written, parent read", schema: child,
			read: steps(query("SELECT sum(v) FROM item WHERE id = 1")), write: steps(exec("INSERT INTO special VALUES (1, 'cy', 5)")),
		}.overlaps(),
		edge{
			name: "parent written, child read", schema: child, seed: "INSERT INTO special VALUES (1, 'cy', 5)",
			read: steps(query("SELECT v FROM special WHERE id = 1")),
		}.overlaps(),
		edge{
			name: "temporary tables are private", readerSession: temporary, writerSession: temporary,
			write: steps(exec("INSERT INTO item VALUES (1, 1)")),
		}.misses(),
		edge{
			name: "temporary table hides nothing from others", readerSession: temporary,
			read: steps(exec("UPDATE item SET v = v + 1 WHERE id = 1").Glued(), query("SELECT v FROM public.item WHERE id = 1")),
		}.overlaps(),
	}
}
