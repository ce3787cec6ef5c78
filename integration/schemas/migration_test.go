package main

import "testing"

var migrations = map[string][]string{
	"table and index": {
		"CREATE TABLE a (id serial PRIMARY KEY, n int)", "CREATE INDEX ON a (n)", "INSERT INTO a (n) VALUES (1)",
		"ALTER TABLE a ADD COLUMN label text", "UPDATE a SET label = 'one'",
	},
	"DO block": {
		"CREATE TYPE mood AS ENUM ('good')",
		"DO $$ BEGIN CREATE TYPE mood AS ENUM ('good'); EXCEPTION WHEN duplicate_object THEN NULL; END $$",
		"CREATE TABLE b (m mood)", "INSERT INTO b VALUES ('good')",
	},
	"function and trigger": {
		"CREATE TABLE c (id int PRIMARY KEY, n int)",
		"CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.n := NEW.id; RETURN NEW; END $$",
		"CREATE TRIGGER fill BEFORE INSERT ON c FOR EACH ROW EXECUTE FUNCTION fill()", "INSERT INTO c VALUES (1)",
	},
	"column type": {"INSERT INTO staging VALUES (1, 1)", "ALTER TABLE staging ALTER COLUMN n TYPE bigint", "UPDATE staging SET n = n + 1"},
	"drop with cascade": {
		"CREATE TABLE d (id int PRIMARY KEY)", "CREATE TABLE e (id int REFERENCES d)", "CREATE VIEW dv AS SELECT * FROM d",
		"DROP TABLE d CASCADE", "INSERT INTO e VALUES (1)",
	},
	"table from a query": {"CREATE TABLE copied AS SELECT * FROM doctors", "UPDATE copied SET on_call = false"},
}

func TestAMigrationCommitsWhileOtherTablesAreWritten(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		for name, statements := range migrations {
			f.run(name, func(f *fixture) {
				tx := f.begin(f.db)
				for _, statement := range statements {
					f.exec(tx, statement)
					f.commit(readCounter, increment)
				}
				f.must(tx.Commit())
			})
		}
	})
}

func TestMigrationsInDifferentSchemasBothCommit(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		f.exec(f.db, "CREATE SCHEMA one", "CREATE SCHEMA other")
		one, other := f.begin(f.db), f.begin(f.db)
		f.exec(one, "SET LOCAL search_path = one")
		f.exec(other, "SET LOCAL search_path = other")
		for _, statement := range migrations["table and index"] {
			f.exec(one, statement)
			f.exec(other, statement)
			f.commit(readCounter, increment)
		}
		f.must(one.Commit())
		f.must(other.Commit())
	})
}

func TestAMigrationInACycleIsStopped(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		f.db = f.open(false) // a replay would put the migration last, unnoticed
		for name, statements := range map[string][]string{
			"read before its DDL": {countOnCall, "CREATE TABLE a (n int)"},
			"read after its DDL":  {"CREATE TABLE b (n int)", "INSERT INTO b " + countOnCall},
			"read by its DDL":     {"CREATE TABLE c AS " + countOnCall},
			"read by a new view":  {"CREATE VIEW d AS " + countOnCall, "SELECT * FROM d"},
			"read by a new function": {
				"CREATE FUNCTION e() RETURNS bigint LANGUAGE sql AS '" + countOnCall + "'", "SELECT e()",
			},
		} {
			f.run(name, func(f *fixture) {
				f.exec(f.db, "UPDATE doctors SET on_call = true")
				migration, other := f.begin(f.db), f.begin(f.db)
				f.exec(migration, statements...)
				f.exec(other, countOnCall)
				f.must(f.finish(other, takeOff, "ann"))
				f.wantCode(f.finish(migration, takeOff, "bob"), "40001")
			})
		}
	})
}

func TestATemporaryTableIsPrivateToItsSession(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		one, other, bystander := f.begin(f.db), f.begin(f.db), f.begin(f.db)
		f.exec(bystander, countOnCall)
		for _, statement := range []string{
			"CREATE TEMP TABLE scratch (id int PRIMARY KEY, n int)", "CREATE INDEX ON scratch (n)",
			"INSERT INTO scratch VALUES (1, 1)", "SELECT count(*) FROM scratch", "UPDATE scratch SET n = n + 1",
		} {
			f.exec(one, statement)
			f.exec(other, statement)
			f.commit(readCounter, increment)
		}
		f.must(one.Commit())
		f.wantCode(f.finish(f.begin(f.plain), "SELECT * FROM scratch"), "42P01")
		f.must(f.finish(other, "DROP TABLE scratch"))
		f.must(f.finish(bystander, takeOff, "ann"))
	})
}

func TestATemporaryTableHidesARealOneOnlyFromItsSession(t *testing.T) {
	inEveryMode(t, func(f *fixture) {
		conn, err := f.db.Conn(f.ctx)
		f.must(err)
		defer conn.Close()
		f.exec(conn, "CREATE TEMP TABLE doctors (name text, on_call bool)", "CREATE TEMP TABLE scratch (id int)", countOnCall)
		_, err = f.db.ExecContext(f.ctx, "SELECT * FROM scratch")
		f.wantCode(err, "42P01")
		f.wantSkewStopped(countOnCall, takeOff)
	})
}
