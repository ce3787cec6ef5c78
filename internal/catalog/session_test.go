package catalog

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/internal/pgserver"
	"github.com/unskew/unskew/internal/pgtest"
)

const lockedSchema = `
	CREATE TABLE busy (a int DEFAULT 1 CHECK (a > 0));
	CREATE INDEX ON busy ((a + 1)) WHERE a > 1;
	CREATE VIEW over_busy AS TABLE busy;
	CREATE TABLE calm (a int CHECK (a > 0));
	CREATE POLICY p ON calm USING (a IN (TABLE busy));
	CREATE VIEW over_calm AS TABLE calm`

func TestLoadDoesNotWaitForALockedTable(t *testing.T) {
	s := newSession(t, lockedSchema)
	other := connect(t, s.dsn)
	other.exec("BEGIN; LOCK busy")
	snap := s.load()
	busy, calm := public(t, snap, "busy"), public(t, snap, "calm")
	for _, text := range []string{
		busy.Checks[0].Expression, busy.Indexes[0].Keys[0].Expression, busy.Indexes[0].Predicate,
		public(t, snap, "over_busy").Definition, calm.Policies[0].Using,
	} {
		equal(t, "behind the lock", text, Unreadable)
	}
	equal(t, "default", busy.Column("a").Default, "1")
	equal(t, "another table's check", calm.Checks[0].Expression, "(a > 0)")
	contains(t, public(t, snap, "over_calm").Definition, "public.calm")
	equal(t, "incomplete", snap.Incomplete, true)

	other.exec("ROLLBACK")
	equal(t, "passes for current", snap.Version == s.version(), false)
	equal(t, "incomplete after the lock", s.load().Incomplete, false)
}

// The default depends on the table's row type, so nothing foretells its lock.
func TestAnUnforeseenLockSparesOtherDefinitions(t *testing.T) {
	s := newSession(t, lockedSchema+`; CREATE TABLE holder (b busy DEFAULT '(1)')`)
	connect(t, s.dsn).exec("BEGIN; LOCK busy")
	snap := connect(t, s.dsn).load()
	equal(t, "behind the lock", public(t, snap, "holder").Column("b").Default, Unreadable)
	equal(t, "another table's check", public(t, snap, "calm").Checks[0].Expression, "(a > 0)")
	contains(t, public(t, snap, "over_calm").Definition, "public.calm")
}

func TestLoadIgnoresAndKeepsTheSessionsSettings(t *testing.T) {
	s := newSession(t, `CREATE TABLE "é" (d date DEFAULT '2020-01-02', s text DEFAULT 'a\b');
		CREATE FUNCTION never(oid, oid) RETURNS bool LANGUAGE sql AS 'SELECT false';
		CREATE OPERATOR = (leftarg = oid, rightarg = oid, function = never)`)
	want := public(t, s.load(), "é")
	s.exec(`CREATE TEMP TABLE pg_class (); SET search_path = public, pg_catalog; SET datestyle = German; SET client_encoding = LATIN1;
		SET standard_conforming_strings = off; SET quote_all_identifiers = on; SET default_transaction_isolation = serializable`)
	const state = `SELECT string_agg(name || setting, ',' ORDER BY name), (SELECT count(*) FROM pg_prepared_statements) FROM pg_settings`
	before := s.exec(state)
	equal(t, "table", public(t, s.load(), "é"), want)
	equal(t, "session", s.exec(state), before)
	equal(t, "status", s.pg.TxStatus(), 'I')

	s.exec("BEGIN")
	if _, err := Load(t.Context(), s.pg, 0); err == nil || s.pg.TxStatus() != 'T' {
		t.Errorf("inside a transaction: error %v, status %c", err, s.pg.TxStatus())
	}
}

func TestPrivilegesAreThoseOfTheRoleAskedFor(t *testing.T) {
	s := newSession(t, `CREATE TABLE t (a int, b int); CREATE TABLE owned (); CREATE TABLE forced ();
		CREATE SCHEMA hidden; CREATE VIEW hidden.v AS TABLE t`)
	name, role := s.newRole()
	s.exec(strings.ReplaceAll(`GRANT SELECT (b), UPDATE (a) ON t TO who;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		ALTER TABLE owned OWNER TO who, ENABLE ROW LEVEL SECURITY;
		ALTER TABLE forced OWNER TO who, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`, "who", name))
	admin := s.load()
	equal(t, "superuser", admin.Privileges(public(t, admin, "forced")), Privileges{Usage: true, Select: true, Update: true})

	s.exec("CREATE TABLE later ()")
	derived, err := admin.ForRole(t.Context(), s.pg, role)
	if err != nil {
		t.Fatal(err)
	}
	public(t, derived, "later")
	s.exec("SET ROLE " + name)
	for _, snap := range []*Snapshot{derived, s.load()} {
		equal(t, "role", snap.Role, role)
		equal(t, "columns", snap.Privileges(public(t, snap, "t")), Privileges{Usage: true, SelectColumns: []string{"b"}, Update: true, RowSecurity: true})
		equal(t, "owner", snap.Privileges(public(t, snap, "owned")).RowSecurity, false)
		equal(t, "forced", snap.Privileges(public(t, snap, "forced")).RowSecurity, true)
		view := snap.Relation(QualifiedScope, "hidden", "v")
		equal(t, "hidden", snap.Privileges(view), Privileges{})
		contains(t, view.Definition, "public.t")
	}
}

func TestLoadReadsManyBatches(t *testing.T) {
	const views = 2*deparseBatch + 1
	var schema strings.Builder
	for i := range views {
		fmt.Fprintf(&schema, "CREATE VIEW v%d AS SELECT %[1]d AS n;", i)
	}
	snap := newSession(t, schema.String()).load()
	for i := range views {
		equal(t, "view", public(t, snap, fmt.Sprint("v", i)).Definition, fmt.Sprintf("SELECT %d AS n", i))
	}
}

// Roles belong to the whole server, so this test needs one to itself.
func TestVersionChangesExactlyWithTheCatalog(t *testing.T) {
	s := connect(t, pgtest.NewServer(t).DSN())
	s.exec("CREATE TABLE t (a int PRIMARY KEY, b text); CREATE TABLE parent (); CREATE ROLE alice; CREATE ROLE staff")
	version := s.version()
	for _, sql := range []string{
		"ALTER TABLE t ADD c int", "ALTER TABLE t RENAME c TO d", "ALTER TABLE t ALTER d SET DEFAULT 1", "ALTER TABLE t ALTER d SET DEFAULT 2",
		"ALTER TABLE t ALTER d SET NOT NULL", "ALTER TABLE t ADD CHECK (d > 0)", "CREATE UNIQUE INDEX i ON t (d)", "DROP INDEX i",
		"TRUNCATE t", "VACUUM FULL t", "ALTER TABLE t INHERIT parent", "ALTER TABLE t NO INHERIT parent",
		"CREATE VIEW v AS SELECT 1 AS n", "CREATE OR REPLACE VIEW v AS SELECT 2 AS n", "ALTER VIEW v RENAME TO w",
		"CREATE MATERIALIZED VIEW m AS TABLE t", "REFRESH MATERIALIZED VIEW m",
		"CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'",
		"CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END'",
		"CREATE TRIGGER g AFTER TRUNCATE ON t EXECUTE FUNCTION f()", "ALTER TABLE t DISABLE TRIGGER g",
		"CREATE RULE r AS ON DELETE TO t DO INSTEAD NOTHING", "CREATE POLICY p ON t USING (true)", "ALTER POLICY p ON t USING (false)",
		"ALTER TABLE t ENABLE ROW LEVEL SECURITY", "CREATE TYPE e AS ENUM ('a')", "ALTER TYPE e ADD VALUE 'b'",
		"CREATE DOMAIN n AS int", "ALTER DOMAIN n ADD CHECK (VALUE > 0)", "CREATE CAST (e AS int) WITH INOUT",
		"CREATE OPERATOR @+ (leftarg = int, rightarg = int, function = int4pl)", "CREATE SCHEMA x", "ALTER SCHEMA x RENAME TO y",
		"GRANT USAGE ON SCHEMA y TO staff", "GRANT SELECT ON t TO staff", "GRANT UPDATE (a) ON t TO staff", "ALTER TABLE t OWNER TO staff",
		"GRANT staff TO alice", "ALTER ROLE alice NOINHERIT", "REVOKE staff FROM alice", "ALTER ROLE alice BYPASSRLS", "ALTER ROLE staff SUPERUSER",
	} {
		s.exec(sql)
		before := version
		if version = s.version(); version == before {
			t.Errorf("%s went unnoticed", sql)
		}
	}
	for _, sql := range []string{
		"INSERT INTO t VALUES (1)", "VACUUM (FREEZE, ANALYZE) t, parent, pg_class, pg_attribute, pg_type", "VACUUM FULL pg_trigger",
		`CREATE TYPE pg_temp.te AS ENUM ('a'); CREATE TYPE pg_temp.tc AS (a int); CREATE DOMAIN pg_temp.td AS int CHECK (VALUE > 0);
		 CREATE TYPE pg_temp.tr AS RANGE (subtype = float8); CREATE FUNCTION pg_temp.tf() RETURNS int LANGUAGE sql AS 'SELECT 1';
		 CREATE TEMP TABLE tt (id serial PRIMARY KEY, up int REFERENCES tt, s text CHECK (s <> '')) INHERITS (parent);
		 CREATE TEMP VIEW tv AS TABLE t; CREATE POLICY p ON tt USING (true)`,
		"TRUNCATE tt", "DISCARD TEMP", "ANALYZE parent", "CREATE ROLE bob",
	} {
		s.exec(sql)
		equal(t, "after "+sql, s.version(), version)
	}

	snap := s.load()
	equal(t, "Load's", snap.Version, version)
	s.exec("SET ROLE bob")
	other, err := snap.ForRole(t.Context(), s.pg, s.scope().Role)
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "ForRole's", other.Version, version)
	equal(t, "shares objects under its own ID", other.objects == snap.objects && other.ID != snap.ID, true)
}

func TestLoadWorksOnAStandby(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.WithSetting("wal_level", "replica"))
	primary := connect(t, server.DSN())
	primary.exec(lockedSchema)
	want := primary.load()
	primary.exec(`DO $$BEGIN EXECUTE format('COPY (SELECT) TO %L', current_setting('data_directory') || '/standby.signal'); END$$`)
	if err := server.Restart(); err != nil {
		t.Fatal(err)
	}
	standby := connect(t, server.DSN())
	equal(t, "in recovery", string(standby.exec("SELECT pg_is_in_recovery()")[0]), "t")
	got := standby.load()
	equal(t, "version", got.Version, want.Version)
	equal(t, "view", public(t, got, "over_busy"), public(t, want, "over_busy"))
}

func TestLoadSeesWholeSchemaChangesOrNone(t *testing.T) {
	const create = `CREATE TABLE a (n int CHECK (n > 0)); CREATE VIEW b AS TABLE a`
	s := newSession(t, create)
	other := connect(t, s.dsn)
	stop, done := make(chan struct{}), make(chan error)
	go func() {
		for {
			select {
			case <-stop:
				done <- nil
				return
			case <-time.After(5 * time.Millisecond):
			}
			if err := other.pg.Exec(t.Context(), "DROP TABLE a CASCADE;"+create).Close(); err != nil {
				done <- err
				return
			}
		}
	}()
	defer func() {
		close(stop)
		equal(t, "the schema changes' error", <-done, nil)
	}()
	for range 4 {
		snap := s.load()
		if check := public(t, snap, "a").Checks[0].Expression; check != Unreadable {
			equal(t, "check", check, "(n > 0)")
		}
		if view := public(t, snap, "b").Definition; view != Unreadable {
			contains(t, view, "public.a")
		}
	}
}
