package idioms

const (
	commonSchema = `
		CREATE TABLE setting (id int PRIMARY KEY, n int NOT NULL); INSERT INTO setting VALUES (1, 1);
		CREATE TABLE counter (id int PRIMARY KEY, name text UNIQUE, kind text, n int NOT NULL DEFAULT 0, beat int NOT NULL DEFAULT 0);
		CREATE TABLE post (id serial PRIMARY KEY, counter int, n int);`
	commonSeed = `
		DELETE FROM post; DELETE FROM counter;
		INSERT INTO counter SELECT i, 'c' || i, CASE WHEN i < 3 THEN 'hot' WHEN i = 3 THEN 'only' ELSE 'cold' END FROM generate_series(1, 16) i;`

	readSetting = "SELECT n AS setting FROM setting WHERE id = 1"
	// newPost gives an answer that no replay can repeat.
	newPost = "INSERT INTO post DEFAULT VALUES RETURNING id\n"
	bump    = "UPDATE counter SET n = n + 1 WHERE id = 1\n"
	// readAndWriteBack is right only under a lock.
	readAndWriteBack = "\nSELECT n FROM counter WHERE id = 1\nUPDATE counter SET n = @n + 1 WHERE id = 1\n"

	counted  = "SELECT n = {runs} FROM counter WHERE id = 1"
	numbered = "SELECT count(DISTINCT n) = {runs} AND max(n) = {runs} FROM post"
)

func families() []family {
	return []family{locks(), counters(), upserts(), queues(), parents(), bystanders(), preambles()}
}

func locks() family {
	const nextNumber = `
		SELECT coalesce(max(n), 0) + 1 AS n FROM post WHERE counter = 1
		INSERT INTO post (counter, n) VALUES (1, @n)`
	const lockRow = "SELECT id FROM counter WHERE id = 1 "
	return family{
		name: "locks",
		schema: `CREATE TABLE step (n int PRIMARY KEY); CREATE SCHEMA made;
			CREATE FUNCTION lock_counter(k int) RETURNS void LANGUAGE plpgsql AS 'BEGIN PERFORM FROM counter WHERE id = k FOR UPDATE; END';
			CREATE FUNCTION next_number() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
				PERFORM pg_advisory_xact_lock(1); RETURN (SELECT coalesce(max(n), 0) + 1 FROM post); END $$;`,
		seed: "DELETE FROM step; DROP SCHEMA made CASCADE; CREATE SCHEMA made",
		idioms: []idiom{
			{name: "advisory", script: "SELECT pg_advisory_xact_lock(1)" + readAndWriteBack, holds: counted},
			{name: "advisory on a hash, after an insert", script: newPost + "SELECT pg_advisory_xact_lock(hashtext('a'), 1)" + readAndWriteBack, holds: counted},
			{name: "advisory, tried", holds: "SELECT n = (SELECT count(*) FROM post) FROM counter WHERE id = 1", script: `
				SELECT 1 AS mine WHERE pg_try_advisory_xact_lock(1)
				SELECT n FROM counter WHERE id = @mine
				UPDATE counter SET n = @n + 1 WHERE id = @mine
				INSERT INTO post (n) VALUES (@n)`},
			{name: "advisory on a team", holds: "SELECT sum(n) = {runs} FROM counter", script: `
				SELECT pg_advisory_xact_lock(1)
				SELECT sum(n) FROM counter
				SELECT n FROM counter WHERE id = @seat
				UPDATE counter SET n = @n + 1 WHERE id = @seat`},
			{name: "advisory round a migration", comesFirst: true, holds: "SELECT count(*) = {rounds} FROM step", script: `
				SELECT current_schema()
				SELECT pg_advisory_xact_lock(1)
				SELECT @round::int AS missing WHERE NOT EXISTS (SELECT FROM step WHERE n = @round)
				CREATE TABLE made.step_{missing} (id int)
				INSERT INTO step VALUES (@missing)`},
			{name: "advisory in a function", script: newPost + "SELECT next_number() AS n\nUPDATE post SET n = @n WHERE id = @id", holds: numbered},
			{name: "session, outside", script: "SELECT pg_advisory_lock(1)\nBEGIN" + readAndWriteBack + "COMMIT\nSELECT pg_advisory_unlock(1)", holds: counted},
			{name: "session, inside", script: "SELECT pg_advisory_lock(1)" + readAndWriteBack + "COMMIT\nSELECT pg_advisory_unlock(1)", holds: counted},
			{name: "shared advisory", script: "SELECT pg_advisory_xact_lock(1)" + readAndWriteBack, holds: counted, rival: `
				SELECT pg_advisory_xact_lock_shared(1)
				SELECT n FROM counter WHERE id = 1
				INSERT INTO post (n) VALUES (@n)
				SELECT n = @n AS ok FROM counter WHERE id = 1`},
			{name: "table", script: "LOCK TABLE post IN SHARE ROW EXCLUSIVE MODE" + nextNumber, holds: numbered},
			{name: "table, after an insert", script: newPost + "LOCK TABLE counter IN EXCLUSIVE MODE" + readAndWriteBack, holds: counted},
			{name: "parent FOR UPDATE", script: lockRow + "FOR UPDATE" + nextNumber, holds: numbered},
			{name: "parent FOR NO KEY UPDATE", script: lockRow + "FOR NO KEY UPDATE" + nextNumber, holds: numbered},
			{name: "parent by an update", script: "UPDATE counter SET beat = beat + 1 WHERE id = 1" + nextNumber, holds: numbered},
			{name: "parent in a function", script: "SELECT lock_counter(1)" + nextNumber, holds: numbered},
			{name: "parent FOR SHARE", script: bump + "INSERT INTO post (counter) VALUES (1)", holds: counted, rival: `
				SELECT n FROM counter WHERE id = 1 FOR SHARE
				SELECT count(*) = @n AS ok FROM post WHERE counter = 1
				INSERT INTO step VALUES (@fresh)`},
			{name: "row by a second key", script: newPost + "SELECT * FROM counter WHERE name = 'c1' LIMIT 1 FOR UPDATE\nUPDATE counter SET n = @n + 1 WHERE id = @id", holds: counted},
			{name: "row that was looked up", script: "SELECT id FROM counter WHERE name = 'c1'\nSELECT n FROM counter WHERE id = @id FOR UPDATE\nUPDATE counter SET n = @n + 1 WHERE id = @id", holds: counted},
			{name: "two rows in turn", holds: "SELECT sum(n) = 2 * {runs} FROM counter", script: readSetting + `
				SELECT n AS a FROM counter WHERE id = 1 + @seat % 2 FOR UPDATE
				SELECT n AS b FROM counter WHERE id = 3 FOR UPDATE
				UPDATE counter SET n = @a + 1 WHERE id = 1 + @seat % 2
				UPDATE counter SET n = @b + 1 WHERE id = 3`},
			{name: "two rows at once", holds: "SELECT sum(n) = 2 * {runs} FROM counter", script: readSetting + `
				SELECT id, n FROM counter WHERE id IN (1, 2) ORDER BY id FOR UPDATE
				UPDATE counter SET n = @n + 1 WHERE id = ANY (ARRAY[1, 2])`},
			{name: "in a batch", script: newPost + "SELECT pg_advisory_xact_lock(1) & SELECT n FROM counter WHERE id = 1\nUPDATE counter SET n = @n + 1 WHERE id = 1 & UPDATE post SET n = @n WHERE id = @id", holds: counted},
		},
	}
}

func counters() family {
	afterInsert := func(name string, then script, holds string) idiom {
		return idiom{name: name, script: newPost + then, holds: holds}
	}
	return family{
		name: "counters",
		schema: `CREATE TABLE total (n int NOT NULL); CREATE VIEW counts AS SELECT id, n FROM counter;
			CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE counter SET n = n + 1 WHERE id = new.counter; RETURN new; END';
			CREATE FUNCTION number() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE counter SET n = n + 1 WHERE id = 1 RETURNING n INTO new.n; RETURN new; END';
			CREATE TABLE vote (id serial PRIMARY KEY, counter int); CREATE TRIGGER tally AFTER INSERT ON vote FOR EACH ROW EXECUTE FUNCTION tally();
			CREATE TABLE invoice (id serial PRIMARY KEY, n int); CREATE TRIGGER number BEFORE INSERT ON invoice FOR EACH ROW EXECUTE FUNCTION number();
			CREATE TABLE late (id serial PRIMARY KEY, counter int);
			CREATE CONSTRAINT TRIGGER tally AFTER INSERT ON late INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION tally();
			CREATE FUNCTION bump(k int) RETURNS int LANGUAGE sql AS 'UPDATE counter SET n = n + 1 WHERE id = k RETURNING n';
			CREATE FUNCTION lock_and_bump(k int) RETURNS int LANGUAGE plpgsql AS $$ DECLARE was int; BEGIN
				SELECT n INTO was FROM counter WHERE id = k FOR UPDATE; UPDATE counter SET n = was + 1 WHERE id = k; RETURN was + 1; END $$;`,
		seed: "DELETE FROM total; INSERT INTO total VALUES (0)",
		idioms: []idiom{
			afterInsert("by key", bump, counted),
			afterInsert("by a second key", "UPDATE counter SET n = n + 1 WHERE name = 'c1'", counted),
			afterInsert("without WHERE", "UPDATE total SET n = n + 1", "SELECT n = {runs} FROM total"),
			afterInsert("by a column that is not unique", "UPDATE counter SET n = n + 1 WHERE kind = 'only'", "SELECT n = {runs} FROM counter WHERE id = 3"),
			afterInsert("several rows", "SELECT FROM counter WHERE kind = 'hot' ORDER BY id FOR UPDATE\nUPDATE counter SET n = n + 1 WHERE kind = 'hot'", counted),
			afterInsert("up to a limit", "UPDATE counter SET n = n + 1 WHERE id = 1 AND n < 5", "SELECT n = 5 FROM counter WHERE id = 1"),
			afterInsert("read back", bump+"SELECT n FROM counter WHERE id = 1\nUPDATE post SET n = @n WHERE id = @id", numbered),
			afterInsert("as a sequence", "UPDATE counter SET n = n + 1 WHERE id = 1 RETURNING n\nUPDATE post SET n = @n WHERE id = @id", numbered),
			afterInsert("in a CTE", "WITH c AS (UPDATE counter SET n = n + 1 WHERE id = 1 RETURNING n) INSERT INTO post (n) SELECT n FROM c", numbered),
			afterInsert("through a view", "UPDATE counts SET n = n + 1 WHERE id = 1", counted),
			afterInsert("beside other columns", "UPDATE counter SET n = n + 1, beat = @id WHERE id = 1 RETURNING *", counted),
			afterInsert("a transfer", "UPDATE counter SET n = n + 1 WHERE id = 1\nUPDATE counter SET n = n - 1 WHERE id = 2", counted),
			afterInsert("in a trigger", "INSERT INTO vote (counter) VALUES (1) RETURNING id", counted),
			afterInsert("in a trigger that numbers", "INSERT INTO invoice DEFAULT VALUES RETURNING n\nUPDATE post SET n = @n WHERE id = @id", numbered),
			afterInsert("in a deferred trigger", "INSERT INTO late (counter) VALUES (1) RETURNING id", counted),
			afterInsert("in an SQL function", "SELECT bump(1)", counted),
			afterInsert("in a function that locks", "SELECT lock_and_bump(1)", counted),
			afterInsert("in a batch", "UPDATE counter SET n = n + 1 WHERE id = 1 & UPDATE counter SET n = n + 1 WHERE id = 2 & SELECT n FROM counter WHERE id = 1", counted),
			{name: "in one batch with the insert", script: "INSERT INTO post DEFAULT VALUES RETURNING id & " + bump, holds: counted},
			{name: "in autocommit", script: "INSERT INTO vote (counter) VALUES (1) RETURNING id\nBEGIN\n" + newPost + bump, holds: "SELECT n = 2 * {runs} FROM counter WHERE id = 1"},
		},
	}
}

func upserts() family {
	const (
		useTag  = "\nSELECT id AS tag FROM tag WHERE key = @round\nUPDATE post SET n = @tag WHERE id = @id"
		tagged  = "SELECT count(n) = {runs} AND count(DISTINCT n) = {rounds} FROM post"
		used    = "SELECT sum(uses) = {runs} AND count(*) = {rounds} FROM tag"
		addUse  = "INSERT INTO tag (key) VALUES (@round) ON CONFLICT (key) DO UPDATE SET uses = tag.uses + excluded.uses"
		makeTag = "INSERT INTO tag (key) VALUES (@round)"
	)
	return family{
		name: "upserts",
		schema: `CREATE TABLE tag (id serial PRIMARY KEY, key int UNIQUE, uses int NOT NULL DEFAULT 1);
			CREATE FUNCTION use_tag(k int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN LOOP
				UPDATE tag SET uses = uses + 1 WHERE key = k;
				IF found THEN RETURN; END IF;
				BEGIN INSERT INTO tag (key) VALUES (k); RETURN; EXCEPTION WHEN unique_violation THEN END;
			END LOOP; END $$;`,
		seed: "DELETE FROM tag",
		idioms: []idiom{
			{name: "DO UPDATE", script: newPost + addUse + " RETURNING id, uses", holds: used},
			{name: "DO UPDATE, then SELECT", script: newPost + addUse + useTag, holds: tagged},
			{name: "DO UPDATE of two rows", script: newPost + "INSERT INTO counter (id) VALUES (1), (2) ON CONFLICT (id) DO UPDATE SET n = counter.n + 1", holds: counted},
			{name: "DO UPDATE if newer", holds: "SELECT uses = (SELECT max(id) FROM post) FROM tag",
				script: newPost + "INSERT INTO tag (key, uses) VALUES (1, @id) ON CONFLICT (key) DO UPDATE SET uses = excluded.uses WHERE tag.uses < excluded.uses"},
			{name: "DO NOTHING, then SELECT", script: newPost + makeTag + " ON CONFLICT DO NOTHING" + useTag, holds: tagged},
			{name: "DO NOTHING, then lock", holds: used, script: newPost + `INSERT INTO tag (key, uses) VALUES (@round, 0) ON CONFLICT (key) DO NOTHING
				SELECT uses FROM tag WHERE key = @round FOR UPDATE
				UPDATE tag SET uses = @uses + 1 WHERE key = @round`},
			{name: "DO NOTHING as an idempotency key", holds: "SELECT n = {rounds} FROM counter WHERE id = 1",
				script: newPost + makeTag + " ON CONFLICT DO NOTHING RETURNING 1 AS first\nUPDATE counter SET n = n + @first WHERE id = 1"},
			{name: "DO NOTHING beside updates", holds: "SELECT count(*) = 16 + {runs} FROM counter",
				script: newPost + "INSERT INTO counter (id) VALUES (1), (2), (3), (@fresh) ON CONFLICT DO NOTHING",
				rival:  "UPDATE counter SET beat = beat + 1 WHERE id = @seat"},
			{name: "DO NOTHING in a batch", holds: tagged,
				script: newPost + makeTag + " ON CONFLICT DO NOTHING & SELECT id AS tag FROM tag WHERE key = @round\nUPDATE post SET n = @tag WHERE id = @id"},
			{name: "insert, or else SELECT", script: newPost + "TRY " + makeTag + useTag, holds: tagged},
			{name: "a function that loops", script: "SELECT use_tag(@round)", holds: used},
			{name: "a function that loops, after an insert", script: newPost + "SELECT use_tag(@round)", holds: used},
		},
	}
}

func queues() family {
	const (
		next     = "SELECT id FROM job WHERE NOT done ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED"
		work     = "\nINSERT INTO post (n) VALUES (@id) RETURNING id AS post\n"
		finish   = "UPDATE job SET done = true WHERE id = @id"
		onceEach = "SELECT count(*) = {runs} AND count(DISTINCT n) = {runs} FROM post"
	)
	return family{
		name:   "queues",
		schema: "CREATE TABLE job (id serial PRIMARY KEY, done bool NOT NULL DEFAULT false, owner int);",
		seed:   "DELETE FROM job; INSERT INTO job (done) SELECT false FROM generate_series(1, 200)",
		idioms: []idiom{
			{name: "SELECT", script: next + work + finish, holds: onceEach},
			{name: "SELECT, then delete", script: next + work + "DELETE FROM job WHERE id = @id", holds: onceEach},
			{name: "SELECT, then count", script: next + work + finish + "\n" + bump, holds: counted},
			{name: "SELECT, then add a job", script: next + work + "INSERT INTO job DEFAULT VALUES RETURNING id AS added\n" + finish, holds: onceEach},
			{name: "SELECT beside producers", script: next + work + finish, rival: "INSERT INTO job DEFAULT VALUES RETURNING id", holds: onceEach},
			{name: "UPDATE of a subquery", script: "UPDATE job SET done = true WHERE id = (" + next + ") RETURNING id" + work, holds: onceEach},
			{name: "UPDATE of several", holds: "SELECT count(*) = 2 * {runs} FROM job WHERE done",
				script: "UPDATE job SET done = true WHERE id = ANY (ARRAY(SELECT id FROM job WHERE NOT done ORDER BY id LIMIT 2 FOR UPDATE SKIP LOCKED)) RETURNING id" + work},
			{name: "UPDATE from a CTE", script: "WITH next AS (" + next + ") UPDATE job SET done = true FROM next WHERE job.id = next.id RETURNING job.*" + work, holds: onceEach},
			{name: "DELETE", script: "DELETE FROM job WHERE id IN (" + next + ") RETURNING id" + work, holds: onceEach},
			{name: "claimed in autocommit", holds: onceEach,
				script: "UPDATE job SET owner = @seat WHERE id = (SELECT id FROM job WHERE owner IS NULL ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED) RETURNING id\nBEGIN" + work + finish},
		},
	}
}

func parents() family {
	const (
		newParent = "\nMEANWHILE INSERT INTO parent VALUES (@fresh)\n"
		adopted   = "SELECT count(*) = {runs} FROM child"
	)
	return family{
		name: "parents",
		schema: `CREATE TABLE parent (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
			CREATE TABLE child (id serial PRIMARY KEY, parent int REFERENCES parent);
			CREATE TABLE late (parent int REFERENCES parent INITIALLY DEFERRED);`,
		seed: "DELETE FROM child; DELETE FROM late; DELETE FROM parent; INSERT INTO parent VALUES (1)",
		idioms: []idiom{
			{name: "committed after a read", script: readSetting + newParent + "INSERT INTO child (parent) VALUES (@fresh)", holds: adopted},
			{name: "committed after a read of the clock", script: "SELECT clock_timestamp()" + newParent + "INSERT INTO child (parent) VALUES (@fresh)", holds: adopted},
			{name: "committed after an insert", script: "INSERT INTO post DEFAULT VALUES RETURNING id" + newParent + "INSERT INTO child (parent) VALUES (@fresh)", holds: adopted},
			{name: "committed, then looked up", holds: adopted,
				script: "INSERT INTO post DEFAULT VALUES RETURNING id" + newParent + "SELECT id AS found FROM parent WHERE id = @fresh\nINSERT INTO child (parent) VALUES (@found)"},
			{name: "committed before a deferred check", script: newPost + "INSERT INTO late VALUES (@fresh)" + newParent, holds: "SELECT count(*) = {runs} FROM late"},
			{name: "counts its children", script: "INSERT INTO child (parent) VALUES (1) RETURNING id\nUPDATE parent SET n = n + 1 WHERE id = 1", holds: "SELECT n = {runs} FROM parent"},
			{name: "deleted with a new child", holds: "SELECT count(*) = 1 FROM parent", script: "INSERT INTO post DEFAULT VALUES RETURNING id" + newParent + `MEANWHILE INSERT INTO child (parent) VALUES (@fresh)
				DELETE FROM child WHERE parent = @fresh
				DELETE FROM parent WHERE id = @fresh`},
		},
	}
}

// bystanders would be held up by a lock that unskew added, or upset by a snapshot that moved too far.
// A MEANWHILE that waited for its own transaction would never end.
func bystanders() family {
	const (
		readMine = "SELECT n FROM counter WHERE id = @seat\n"
		bumpMine = "UPDATE counter SET n = n + 1 WHERE id = @seat\n"
		summed   = "SELECT sum(n) = {runs} FROM counter"
	)
	return family{name: "bystanders", idioms: []idiom{
		{name: "NOWAIT on a row that is only read", holds: summed, goesStale: true,
			script: "SELECT n FROM counter WHERE id = @seat FOR UPDATE NOWAIT\n" + bumpMine, rival: readMine + newPost},
		{name: "SKIP LOCKED on a row that is only read", holds: summed, goesStale: true,
			script: "SELECT id FROM counter WHERE id = @seat FOR UPDATE SKIP LOCKED\nUPDATE counter SET n = n + 1 WHERE id = @id", rival: readMine + newPost},
		{name: "an idle reader", holds: summed, needsSnapshot: true,
			script: "SELECT sum(n)::int FROM counter\nMEANWHILE " + bumpMine + "SELECT sum(n) = @sum AS ok FROM counter"},
		{name: "readers that start like writers", holds: counted, needsSnapshot: true,
			script: "SELECT beat FROM counter WHERE id = 1\n" + bump + "UPDATE counter SET n = n - 1 WHERE id = 2",
			rival:  "SELECT beat FROM counter WHERE id = 1\nSELECT n FROM counter WHERE id = 1\nSELECT n + @n = 0 AS ok FROM counter WHERE id = 2"},
		{name: "a helper updates what its caller read", holds: summed, goesStale: true,
			script: readMine + "MEANWHILE " + bumpMine + "UPDATE counter SET beat = @n WHERE id = @seat + 8"},
		{name: "heartbeats", holds: summed,
			script: readMine + "MEANWHILE UPDATE counter SET beat = beat + 1 WHERE id = @seat\nUPDATE counter SET n = @n + 1 WHERE id = @seat"},
		{name: "heartbeats after an insert", holds: summed,
			script: newPost + readMine + "MEANWHILE UPDATE counter SET beat = beat + 1 WHERE id = @seat\nUPDATE counter SET n = @n + 1 WHERE id = @seat"},
	}}
}

// preambles are what frameworks send before a transaction's first write.
func preambles() family {
	f := family{name: "preambles", schema: "CREATE SEQUENCE ticket;"}
	for _, p := range []struct {
		name          string
		before, after script
	}{
		{"a read", readSetting, ""},
		{"a number from a sequence", "SELECT nextval('ticket')", "SELECT currval('ticket') = @nextval AS ok"},
		{"SET LOCAL", "SET LOCAL lock_timeout = '50s'", "SELECT current_setting('lock_timeout') = '50s' AS ok"},
		{"SET LOCAL and a read", "SET LOCAL app.tenant = 'a'\n" + readSetting, "SELECT current_setting('app.tenant') = 'a' AS ok"},
		{"set_config", "SELECT set_config('app.tenant', 'b', true)", "SELECT current_setting('app.tenant') = 'b' AS ok"},
		{"SAVEPOINT", "SAVEPOINT s", "RELEASE s"},
		{"SAVEPOINT and a read", "SAVEPOINT s\n" + readSetting, "RELEASE s"},
		{"READ COMMITTED", "SET TRANSACTION ISOLATION LEVEL READ COMMITTED\n" + readSetting, ""},
	} {
		f.idioms = append(f.idioms,
			idiom{name: p.name + ", then a counter", script: p.before + "\n" + newPost + bump + p.after, holds: counted},
			idiom{name: p.name + ", then a lock", script: p.before + "\nSELECT pg_advisory_xact_lock(1)" + readAndWriteBack + p.after, holds: counted})
	}
	return f
}
