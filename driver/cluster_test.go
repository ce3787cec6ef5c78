package driver_test

import (
	"cmp"
	"crypto/rand"
	"database/sql"
	"strings"
	"testing"

	"github.com/unskew/unskew/retry"
)

// newCluster turns replay off, as a replay would hide which run was refused.
func newCluster(t *testing.T, schema string, params ...string) *fixture {
	t.Helper()
	f := newFixture(t, schema, append([]string{"unskew_mode", "cluster", "unskew_replay", "off"}, params...)...)
	f.wantValue(f.db, "SELECT count(*) > 0 FROM counters", "true")
	return f
}

func (f *fixture) in(t *testing.T) *fixture {
	sub := *f
	sub.T = t
	return &sub
}

// armKeysOf runs query as a first statement, which arms the keys that it reads by.
func (f *fixture) armKeysOf(query string) {
	f.Helper()
	tx := f.begin(f.db)
	f.exec(tx, query)
	f.must(tx.Rollback())
}

// newLogin makes a role whose password is its name.
func (f *fixture) newLogin() string {
	f.Helper()
	role := "role_" + strings.ToLower(rand.Text())
	f.exec(f.plain, "CREATE ROLE "+role+" LOGIN PASSWORD '"+role+"'")
	f.Cleanup(func() {
		if _, err := f.plain.Exec("DROP OWNED BY " + role + "; DROP ROLE " + role); err != nil {
			f.Error(err)
		}
	})
	return role
}

const (
	readCounter = "SELECT n FROM counters WHERE id = 1"
	readEpoch   = "SELECT epoch FROM unskew.guard WHERE id = 0"
	// renewEpoch is what another process does after it has changed the schema.
	renewEpoch = "UPDATE unskew.guard SET epoch = txid_current() WHERE id < 128"
)

const staleSchema = doctorsSchema + `
	CREATE TABLE items (id int PRIMARY KEY, code text UNIQUE, owner int, v int, twice int GENERATED ALWAYS AS (2 * v) STORED UNIQUE);
	CREATE INDEX ON items (owner);
	CREATE TABLE pairs (a int, b int, v int, PRIMARY KEY (a, b));
	CREATE TABLE late (id int UNIQUE DEFERRABLE INITIALLY DEFERRED, v int);
	CREATE TABLE live (id int, alive bool); CREATE UNIQUE INDEX ON live (id) WHERE alive;
	CREATE TABLE elder (id int PRIMARY KEY, v int); CREATE TABLE heir (extra int) INHERITS (elder);
	CREATE TABLE parts (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
	CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (10);
	CREATE TABLE high (v int, id int NOT NULL); ALTER TABLE parts ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
	CREATE TABLE parents (id int PRIMARY KEY);
	CREATE TABLE children (id int PRIMARY KEY, parent int REFERENCES parents ON DELETE CASCADE);
	CREATE TABLE slots (during int4range, EXCLUDE USING gist (during WITH &&));
	CREATE TABLE secrets (id int PRIMARY KEY, v int); ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
	CREATE POLICY reading ON secrets FOR SELECT USING (true);
	CREATE TABLE spelt (at timestamptz UNIQUE, amount numeric(6, 2) UNIQUE, tag char(4) UNIQUE, ratio float4 UNIQUE, name text UNIQUE);
	CREATE TABLE orders (item int);
	CREATE FUNCTION check_item() RETURNS trigger LANGUAGE plpgsql AS
		'BEGIN PERFORM v FROM items WHERE id = NEW.item; RETURN NULL; END';
	CREATE CONSTRAINT TRIGGER checked AFTER INSERT ON orders INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION check_item();
	CREATE TABLE recalls (item int);
	CREATE FUNCTION recall() RETURNS trigger LANGUAGE plpgsql AS
		'BEGIN UPDATE items SET owner = 9 WHERE id = NEW.item; RETURN NULL; END';
	CREATE CONSTRAINT TRIGGER recalled AFTER INSERT ON recalls INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION recall();
	CREATE FUNCTION claim(k int) RETURNS bool LANGUAGE plpgsql AS
		'BEGIN INSERT INTO items VALUES (k); RETURN true; EXCEPTION WHEN unique_violation THEN RETURN false; END';
	GRANT SELECT, UPDATE ON secrets, counters TO PUBLIC; GRANT SELECT ON items TO PUBLIC; GRANT INSERT ON pairs TO PUBLIC;`

const staleRows = `
	DELETE FROM items; INSERT INTO items VALUES (1, 'a', 1, 1), (2, 'b', 1, 2), (3, NULL, 2, 3);
	DELETE FROM pairs; INSERT INTO pairs VALUES (1, 1, 0), (2, 2, 0);
	DELETE FROM late; INSERT INTO late VALUES (1, 0);
	DELETE FROM live; INSERT INTO live VALUES (1, true);
	DELETE FROM elder; INSERT INTO elder VALUES (1, 0);
	DELETE FROM parts; INSERT INTO parts VALUES (1, 0);
	DELETE FROM parents; INSERT INTO parents VALUES (1); INSERT INTO children VALUES (1, 1);
	DELETE FROM slots; INSERT INTO slots VALUES ('[1,5)');
	DELETE FROM secrets; INSERT INTO secrets VALUES (1, 0);
	DELETE FROM spelt;`

// staleReads pairs what one transaction reads with another's write that changes the
// answer. Statements are divided by semicolons, and one marked ! must break a constraint.
var staleReads = []struct{ name, read, write string }{
	{"row by key", "SELECT v FROM items WHERE id = 1", "UPDATE items SET v = 7 WHERE owner = 1 AND v = 1"},
	{"absent key", "SELECT FROM items WHERE id = 8", "INSERT INTO items VALUES (8)"},
	{"absent key that an update makes", "SELECT FROM items WHERE id = 8", "UPDATE items SET id = id + 7 WHERE code = 'a'"},
	{"absent key that is generated", "SELECT FROM items WHERE twice = 16", "UPDATE items SET v = 8 WHERE id = 1"},
	{"absent key among present ones", "SELECT FROM items WHERE id IN (1, 2, 8)", "INSERT INTO items VALUES (8)"},
	{"present key among absent ones", "SELECT v FROM items WHERE id IN (1, 8, 9)", "UPDATE items SET v = 7 WHERE id = 1"},
	{"absent pair", "SELECT FROM pairs WHERE a IN (1, 2) AND b IN (1, 2)", "INSERT INTO pairs VALUES (1, 2)"},
	{"null in a unique column", "SELECT FROM items WHERE code IS NULL", "INSERT INTO items VALUES (8)"},
	{"partial unique index", "SELECT count(*) FROM live WHERE id = 1", "INSERT INTO live VALUES (1, false)"},
	{"shared key", "SELECT sum(v) FROM items WHERE owner = 1", "UPDATE items SET v = 7 WHERE id = 1"},
	{"row that leaves a shared key", "SELECT FROM items WHERE owner = 1", "UPDATE items SET owner = 2 WHERE id = 1"},
	{"range", "SELECT FROM items WHERE id > 5", "INSERT INTO items VALUES (8)"},
	{"column first read later", "SELECT FROM items WHERE owner = 1; SELECT code FROM items WHERE owner = 1", "UPDATE items SET code = 'z' WHERE id = 1"},

	{"update that found only some keys", "UPDATE items SET v = -v WHERE id IN (1, 8)", "INSERT INTO items VALUES (8)"},
	{"update that passed over a row", "UPDATE items SET v = -v WHERE id IN (1, 2) AND v = 1", "UPDATE items SET v = 7 WHERE id = 2"},
	{"update that matched nothing", "UPDATE items SET v = 9 WHERE id = 1 AND v = 7", "UPDATE items SET v = 7 WHERE id = 1"},
	{"update rolled back", "SAVEPOINT s; UPDATE items SET v = -v WHERE id = 1; ROLLBACK TO s", "UPDATE items SET v = 7 WHERE id = 1"},
	{"lock rolled back", "SAVEPOINT s; SELECT v FROM items WHERE id = 1 FOR UPDATE; ROLLBACK TO s", "UPDATE items SET v = 7 WHERE id = 1"},
	{"lock rolled back after a release", "SAVEPOINT s; SAVEPOINT t; DELETE FROM items WHERE id = 1; RELEASE t; ROLLBACK TO s", "UPDATE items SET v = 7 WHERE id = 1"},

	{"failed unique check", "SAVEPOINT s; !INSERT INTO items VALUES (1); ROLLBACK TO s", "DELETE FROM items WHERE code = 'a'"},
	{"passed unique check rolled back", "SAVEPOINT s; INSERT INTO items VALUES (8); ROLLBACK TO s", "INSERT INTO items VALUES (8)"},
	{"caught unique check", "SELECT claim(1)", "DELETE FROM items WHERE id = 1"},
	{"failed exclusion check", "SAVEPOINT s; !INSERT INTO slots VALUES ('[2,3)'); ROLLBACK TO s", "DELETE FROM slots"},
	{"failed foreign key check", "SAVEPOINT s; !INSERT INTO children VALUES (2, 2); ROLLBACK TO s", "INSERT INTO parents VALUES (2)"},
	{"failed deferred check", "SAVEPOINT s; INSERT INTO late VALUES (1); !SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO s", "DELETE FROM late"},
	{"insert that did nothing", "INSERT INTO items VALUES (1) ON CONFLICT DO NOTHING", "DELETE FROM items WHERE code = 'a'"},

	{"read by a deferred trigger", "INSERT INTO orders VALUES (1)", "UPDATE items SET v = 7 WHERE id = 1"},
	{"write by a deferred trigger", "SELECT FROM items WHERE owner = 9", "INSERT INTO recalls VALUES (1)"},
	{"write by a cascade", "SELECT FROM children WHERE parent = 1", "DELETE FROM parents WHERE id = 1"},
	{"same key in an inheritance child", "SELECT v FROM elder WHERE id = 1", "INSERT INTO heir VALUES (1)"},
	{"key inserted into a partition", "SELECT FROM parts WHERE id = 11", "INSERT INTO high (id) VALUES (11)"},
	{"row moved out of a partition", "SELECT FROM low WHERE id = 1", "UPDATE parts SET id = 11 WHERE id = 1"},
	{"row moved into a partition", "SELECT count(*) FROM high", "UPDATE parts SET id = 11 WHERE id = 1"},

	{"row that row security keeps from a lock", "SET LOCAL ROLE ?; SELECT v FROM secrets WHERE id = 1", "UPDATE secrets SET v = 7 WHERE id = 1"},
	{"row security that applies only at the commit", "SELECT v FROM secrets WHERE id = 1; SET LOCAL ROLE ?", "UPDATE secrets SET v = 7 WHERE id = 1"},
	{"role set by a function", "SELECT v FROM secrets WHERE id = 1; SELECT set_config('role', '?', true)", "UPDATE secrets SET v = 7 WHERE id = 1"},
	{"row that the role may not lock", "SET LOCAL ROLE ?; SELECT v FROM items WHERE id = 1", "UPDATE items SET v = 7 WHERE id = 1"},
	{"write under another role", "SELECT FROM pairs WHERE a = 3", "SET LOCAL ROLE ?; INSERT INTO pairs VALUES (3, 3)"},

	{"instant in another zone", "SELECT FROM spelt WHERE at = '2030-01-02 12:00+00'", "SET LOCAL TimeZone = 'Asia/Tokyo'; SET LOCAL DateStyle = 'SQL, DMY'; INSERT INTO spelt (at) VALUES ('02/01/2030 21:00')"},
	{"rounded number", "SELECT FROM spelt WHERE amount = 1.5", "INSERT INTO spelt (amount) VALUES (1.499)"},
	{"padded string", "SELECT FROM spelt WHERE tag = 'a'", "INSERT INTO spelt (tag) VALUES ('a  ')"},
	{"negative zero", "SELECT FROM spelt WHERE ratio = 0", "INSERT INTO spelt (ratio) VALUES ('-0')"},
	{"string in another encoding", "SELECT FROM spelt WHERE name = 'Ã©'", "SET LOCAL client_encoding = LATIN1; INSERT INTO spelt (name) VALUES ('é')"},
}

// runSteps stops at the first error that was not asked for.
func (f *fixture) runSteps(tx *sql.Tx, steps string) error {
	f.Helper()
	for step := range strings.SplitSeq(steps, "; ") {
		step, mustFail := strings.CutPrefix(step, "!")
		if err := f.try(tx, step); mustFail && !strings.HasPrefix(code(err), "23") {
			f.Fatalf("%s gave %v, want a broken constraint", step, err)
		} else if !mustFail && err != nil {
			return err
		}
	}
	return nil
}

// overtake has a reader run read. A writer then reads counter 1, runs write and
// commits, and the reader changes that counter. It returns the first error.
func (f *fixture) overtake(db *sql.DB, read, write string) error {
	f.Helper()
	reader, writer := f.begin(db), f.begin(db)
	defer reader.Rollback()
	defer writer.Rollback()
	f.must(f.runSteps(reader, read))
	f.must(f.runSteps(writer, readCounter+"; "+write))
	f.must(writer.Commit())
	f.exec(reader, increment, 1)
	return reader.Commit()
}

func TestClusterRefusesAWriterWhoseReadHasChanged(t *testing.T) {
	t.Parallel()
	const unrelated = "UPDATE doctors SET on_call = true WHERE name = 'ann'"
	shared := newCluster(t, staleSchema)
	role := shared.newLogin()
	for _, c := range staleReads {
		t.Run(c.name, func(t *testing.T) {
			f := shared.in(t)
			read, write := strings.ReplaceAll(c.read, "?", role), strings.ReplaceAll(c.write, "?", role)
			overtake := func(db *sql.DB, write string) error {
				f.exec(f.plain, staleRows)
				return f.overtake(db, read, write)
			}
			if err := overtake(f.plain, write); err != nil {
				t.Fatalf("plain REPEATABLE READ shows no anomaly: %v", err)
			}

			// Until its keys are armed a reader loses to any writer, which would prove nothing.
			f.exec(f.plain, "DELETE FROM unskew.guarded_key; "+renewEpoch)
			for try := 0; ; try++ {
				if err := overtake(f.db, unrelated); err == nil {
					break
				} else if try == 4 {
					t.Fatalf("it keeps losing to an unrelated write: %v", err)
				}
			}
			err := overtake(f.db, write)
			if f.wantCode(err, "40001"); !strings.Contains(err.Error(), "read") && !strings.Contains(err.Error(), "same guard") {
				t.Fatalf("it failed for another reason: %v", err)
			}
		})
	}
}

// The commit does nothing for these checks, so the server must keep them true.
func TestClusterLeavesPassedChecksToTheServer(t *testing.T) {
	t.Parallel()
	shared := newCluster(t, staleSchema)
	for _, c := range []struct{ name, check, rival, want string }{
		{"unique key given up again", "INSERT INTO items VALUES (8); DELETE FROM items WHERE id = 8", "INSERT INTO items VALUES (8)", ""},
		{"unique key changed again", "INSERT INTO items VALUES (8); UPDATE items SET id = 9 WHERE id = 8", "INSERT INTO items VALUES (8)", ""},
		{"key deleted", "DELETE FROM items WHERE id = 1; SELECT FROM items WHERE id = 1", "INSERT INTO items VALUES (1)", ""},
		{"exclusion", "INSERT INTO slots VALUES ('[6,8)')", "INSERT INTO slots VALUES ('[7,9)')", "23P01"},
		{"parent found", "INSERT INTO children VALUES (2, 1)", "DELETE FROM parents WHERE id = 1", "40001"},
		{"children gone", "DELETE FROM parents WHERE id = 1", "INSERT INTO children VALUES (2, 1)", "40001"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := shared.in(t)
			f.exec(f.plain, staleRows)
			checker, rival := f.begin(f.db), f.begin(f.plain)
			defer rival.Rollback()
			f.must(f.runSteps(checker, c.check))
			done := make(chan error, 1)
			go func() { done <- f.try(rival, c.rival) }()
			f.awaitLockWaits(1)
			f.must(checker.Commit())
			if err := <-done; code(err) != c.want {
				t.Fatalf("the rival got %v, want SQLSTATE %q", err, c.want)
			}
		})
	}
}

func TestClusterGuardsWritesThatRunDuringCommit(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema+`CREATE FUNCTION leave(who text) RETURNS void LANGUAGE sql AS
		'UPDATE doctors SET on_call = false WHERE name = who'`)
	// A held cursor runs its query when the transaction commits.
	skew := func(db *sql.DB) error {
		f.exec(f.plain, "UPDATE doctors SET on_call = true")
		a, b := f.begin(db), f.begin(db)
		f.wantValue(a, countOnCall, "2")
		f.wantValue(b, countOnCall, "2")
		f.exec(a, "DECLARE c CURSOR WITH HOLD FOR SELECT leave('ann')")
		f.exec(b, "DECLARE c CURSOR WITH HOLD FOR SELECT leave('bob')")
		f.must(a.Commit())
		return b.Commit()
	}
	f.must(skew(f.plain))
	f.wantValue(f.plain, countOnCall, "0")
	f.wantCode(skew(f.db), "40001")
	f.wantValue(f.plain, countOnCall, "1")
}

func TestClusterChecksAPlanMadeBeforeNewsOfASchemaChange(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema+`CREATE TABLE requests (name text);
		CREATE FUNCTION grant_leave() RETURNS trigger LANGUAGE plpgsql AS
		'BEGIN UPDATE doctors SET on_call = false WHERE name = NEW.name; RETURN NULL; END'`,
		"unskew_schema_check_interval", "1h")
	f.armKeysOf(countOnCall)
	f.exec(f.plain, "CREATE TRIGGER granted AFTER INSERT ON requests FOR EACH ROW EXECUTE FUNCTION grant_leave(); "+renewEpoch)

	// The first statement is planned with no trigger. Arming its key then brings the news.
	writer := f.begin(f.db)
	f.exec(writer, "INSERT INTO requests SELECT 'ann' FROM counters WHERE id = 1")
	reader := f.begin(f.db)
	f.wantValue(reader, countOnCall, "2")
	writerErr := writer.Commit()
	f.exec(reader, increment, 1)
	if readerErr := reader.Commit(); code(writerErr) != "40001" && code(readerErr) != "40001" {
		t.Fatalf("each missed the other's write, and they got %v and %v", writerErr, readerErr)
	}
}

func TestClusterCommitsASchemaChangeToWhatItRead(t *testing.T) {
	t.Parallel()
	shared := newCluster(t, doctorsSchema)
	for _, change := range []string{"DROP TABLE t", "ALTER TABLE t RENAME TO u", "ALTER TABLE t ALTER id TYPE text", "TRUNCATE t"} {
		t.Run(change, func(t *testing.T) {
			f := shared.in(t)
			f.exec(f.db, "DROP TABLE IF EXISTS t, u; CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0)")
			tx := f.begin(f.db)
			f.must(f.runSteps(tx, "SELECT v FROM t WHERE id = 1; "+change))
			f.must(tx.Commit())
		})
	}
}

func TestClusterReaderNoticesATruncateElsewhere(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema, "unskew_schema_check_interval", "1h")
	f.wantValue(f.db, countOnCall, "2") // loads the table as it was
	tx := f.begin(f.db)
	f.wantValue(tx, readCounter, "0")
	f.exec(f.plain, "UPDATE counters SET n = 1; TRUNCATE doctors")
	// The query fails already if a new epoch has had the table looked at again.
	var n int
	f.wantCode(cmp.Or(tx.QueryRow(countOnCall).Scan(&n), tx.Commit()), "40001")
}

func TestClusterTakesNoLocksForATransactionThatWritesNothing(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema+`CREATE FUNCTION count_rows(t text) RETURNS int LANGUAGE plpgsql AS
		'DECLARE n int; BEGIN EXECUTE ''SELECT count(*) FROM '' || t INTO n; RETURN n; END'`)
	work := []string{
		countOnCall, "SELECT on_call FROM doctors WHERE name IN ('ann', 'eve')", "UPDATE counters SET n = 1 WHERE id = 8",
		"SAVEPOINT s; " + countOnCall + "; ROLLBACK TO s", "SELECT count_rows('doctors')",
	}
	run := func(steps string) error {
		tx := f.begin(f.db)
		f.must(f.runSteps(tx, steps))
		return tx.Commit()
	}
	for _, steps := range work {
		f.must(run(steps)) // arms their keys
	}
	// This lets plain reads through, and no row lock.
	holder := f.begin(f.plain)
	defer holder.Rollback()
	f.exec(holder, "LOCK TABLE unskew.guard, doctors IN EXCLUSIVE MODE")
	for _, steps := range work {
		f.must(run(steps))
	}
	f.wantValue(f.db, countOnCall, "2")
	f.wantCode(run("INSERT INTO counters VALUES (8, 0)"), "40001")
}

func TestClusterLetsALongTransactionFinishAgainstShortWriters(t *testing.T) {
	t.Parallel()
	f := newCluster(t, doctorsSchema)
	const waiting = `SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'unskew.guard'::regclass
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`
	var writers []chan error
	// Each run takes the 100 ms that count as long, and stays open until a writer
	// has either overtaken it or been stopped by it.
	f.must(retry.Tx(t.Context(), f.db, nil, func(tx *sql.Tx) error {
		if err := f.try(tx, "INSERT INTO doctors SELECT 'saw ' || sum(n), false FROM counters, pg_sleep(0.1)"); err != nil {
			return err
		}
		done := make(chan error, 1)
		writers = append(writers, done)
		go func() { done <- f.try(f.db, increment, 1) }()
		for len(done) == 0 && f.value(f.plain, waiting) == "false" {
			f.exec(f.plain, "SELECT pg_sleep(0.002)")
		}
		return nil
	}, retry.WithMaxAttempts(8)))
	for _, done := range writers {
		f.must(<-done)
	}
	if len(writers) < 2 {
		t.Fatal("the long transaction never lost")
	}
	// It comes just before the last writer.
	f.wantValue(f.plain, "SELECT count(*) FROM doctors, counters WHERE id = 1 AND name = 'saw ' || n - 1", "1")
}

func TestClusterTellsAConflictFromADuplicate(t *testing.T) {
	t.Parallel()
	const lookUp, insert = "SELECT count(*) FROM counters WHERE id = $1", "INSERT INTO counters VALUES ($1, 0)"
	f := newCluster(t, doctorsSchema)
	replaying := f.open("unskew", "unskew_mode", "cluster")
	duplicate := func(db *sql.DB, read, raced, inserted int) error {
		tx := f.begin(db)
		defer tx.Rollback()
		f.exec(tx, lookUp, read)
		f.exec(db, insert, raced)
		return f.try(tx, insert, inserted)
	}
	f.wantCode(duplicate(replaying, 3, 3, 3), "40001")
	f.wantCode(duplicate(replaying, 1, 4, 1), "23505") // read as present
	f.wantCode(duplicate(replaying, 9, 5, 5), "23505") // not read
	f.wantCode(duplicate(f.db, 6, 6, 6), "23505")      // only another run can tell

	var seen []string
	err := retry.Tx(t.Context(), f.db, nil, func(tx *sql.Tx) error {
		if seen = append(seen, f.value(tx, lookUp, 7)); len(seen) == 1 {
			f.exec(f.db, insert, 7)
		}
		return f.try(tx, insert, 7)
	})
	if f.wantCode(err, "23505"); strings.Join(seen, "") != "01" {
		t.Fatalf("the closure saw %v, want the key absent and then present", seen)
	}
}
