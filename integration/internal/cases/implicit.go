package cases

import "github.com/unskew/unskew/integration/internal/schedule"

// implicitWork covers reads and writes that the server makes on a statement's behalf.
func implicitWork() []schedule.Case {
	const vacancies = `
		CREATE TABLE taken (room int);
		CREATE FUNCTION is_vacant(int) RETURNS bool LANGUAGE sql AS 'SELECT NOT EXISTS (SELECT FROM taken WHERE room = $1)';
		CREATE DOMAIN vacant AS int CHECK (is_vacant(VALUE));`
	take := func(room string) []step { return turn("INSERT INTO taken VALUES (" + room + ")") }
	request := func(room string) []step {
		return turn(`SELECT jsonb_populate_record(requests, '{"room": ` + room + `}')::text FROM requests`)
	}
	return duels(
		duel{
			name: "a domain's check in jsonb_populate_record", schema: vacancies + "CREATE TABLE requests (room vacant)",
			seed: "INSERT INTO requests VALUES (0)",
			a1:   request("1"), b1: request("2"), a2: take("2"), b2: take("1"),
		},
		duel{
			name: "a domain's check in pg_input_is_valid", since: 16, schema: vacancies,
			a1: turn("SELECT pg_input_is_valid('1', 'vacant')"), b2: take("1"),
		},
		duel{
			name: "an event trigger on REFRESH", altersTables: true,
			schema: `CREATE TABLE refreshes (n int); CREATE MATERIALIZED VIEW summary AS SELECT 0 AS total;
				CREATE FUNCTION note_refresh() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO refreshes VALUES (1); END';
				CREATE EVENT TRIGGER note_refresh ON ddl_command_end WHEN TAG IN ('REFRESH MATERIALIZED VIEW') EXECUTE FUNCTION note_refresh()`,
			a1: turn("SELECT count(*) FROM refreshes"), b2: turn("REFRESH MATERIALIZED VIEW summary"),
		},
		duel{
			name: "ON DELETE when a row changes partition", anomalyUntil: 14,
			schema: `CREATE TABLE teams (id int PRIMARY KEY) PARTITION BY LIST (id);
				CREATE TABLE teams_1 PARTITION OF teams FOR VALUES IN (1);
				CREATE TABLE teams_2 PARTITION OF teams FOR VALUES IN (2);
				CREATE TABLE members (team int REFERENCES teams ON DELETE CASCADE)`,
			seed: "INSERT INTO teams VALUES (1); INSERT INTO members VALUES (1)",
			a1:   turn("SELECT count(*) FROM members"), b2: turn("UPDATE teams SET id = 2 WHERE id = 1"),
		},
		duel{
			name: "a large object opened for writing is read past the snapshot", seed: largeObject, beyondNative: true,
			a1: countMarks, b1: addMark,
			a2: turn("SELECT loread(lo_open(7001, x'60000'::int), 8)"), b2: turn(writeLargeObject),
		},
		duel{
			name:   "a trigger on a temporary child",
			schema: "CREATE TABLE drafts (version int); CREATE TABLE edits (n int);" + triggerFunction("INSERT INTO edits VALUES (1)"),
			bSession: []string{
				"CREATE TEMP TABLE my_drafts () INHERITS (drafts)",
				"INSERT INTO my_drafts VALUES (1)",
				"CREATE TRIGGER fire AFTER UPDATE ON my_drafts FOR EACH ROW EXECUTE FUNCTION fire()",
			},
			a1: turn("SELECT count(*) FROM edits"), b2: turn("UPDATE drafts SET version = 1"),
		},
		duel{
			name: "a function in FROM writes for rows that the join drops",
			schema: `CREATE TABLE pages (id int); CREATE TABLE visits (page int);
				CREATE FUNCTION visit(int) RETURNS int LANGUAGE sql AS 'INSERT INTO visits VALUES ($1) RETURNING page'`,
			seed: "INSERT INTO pages VALUES (1)",
			a1:   turn("SELECT count(*) FROM pages, visit(pages.id) v(page) WHERE pages.id = v.page AND v.page IN (1, 2)"),
			b2:   turn("INSERT INTO pages VALUES (5)"),
		},
	)
}

const (
	largeObject      = "SELECT lo_from_bytea(7001, 'old')"
	writeLargeObject = "SELECT lo_put(7001, 0, 'new')"
)
