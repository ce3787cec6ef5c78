package catalog

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/integration/pgserver"
	"github.com/unskew/unskew/integration/pgtest"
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

	other.exec("ROLLBACK")
	equal(t, "the sweep's error", snap.cache.Sweep(t.Context()), nil)
	equal(t, "after the lock", public(t, snap, "busy").Checks[0].Expression, "(a > 0)")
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
	const state = `SELECT string_agg(name || setting, ',' ORDER BY name) FROM pg_settings`
	before := s.exec(state)
	equal(t, "table", public(t, s.load(), "é"), want)
	equal(t, "session", s.exec(state), before)
	equal(t, "status", s.pg.TxStatus(), 'I')

	s.exec("BEGIN; CREATE TABLE uncommitted ()")
	before = s.exec(state)
	public(t, s.load(), "uncommitted")
	equal(t, "transaction", s.exec(state), before)
	equal(t, "status", s.pg.TxStatus(), 'T')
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

	derived := admin.cache.Snapshot(t.Context(), role)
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
	const checks = 2*deparseBatch + 1
	var schema strings.Builder
	for i := range checks {
		fmt.Fprintf(&schema, ", CHECK (n <> %d)", i)
	}
	table := public(t, newSession(t, "CREATE TABLE t (n int"+schema.String()+")").load(), "t")
	for i := range checks {
		equal(t, "check", table.Checks[i].Expression, fmt.Sprintf("(n <> %d)", i))
	}
}

func TestLoadWorksOnAStandby(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.WithSetting("wal_level", "replica"))
	primary := connect(t, server.DSN())
	primary.exec(lockedSchema)
	want := public(t, primary.load(), "over_busy")
	primary.exec(`DO $$BEGIN EXECUTE format('COPY (SELECT) TO %L', current_setting('data_directory') || '/standby.signal'); END$$`)
	if err := server.Restart(); err != nil {
		t.Fatal(err)
	}
	standby := connect(t, server.DSN())
	equal(t, "in recovery", string(standby.exec("SELECT pg_is_in_recovery()")[0]), "t")
	equal(t, "view", public(t, standby.load(), "over_busy"), want)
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
		// One may be dropped between the lookup of its name and its own.
		if a := snap.Relation(QualifiedScope, "public", "a"); a != nil && a.Checks[0].Expression != Unreadable {
			equal(t, "check", a.Checks[0].Expression, "(n > 0)")
		}
		if b := snap.Relation(QualifiedScope, "public", "b"); b != nil && b.Definition != Unreadable {
			contains(t, b.Definition, "public.a")
		}
		equal(t, "error", snap.Err(), nil)
	}
}
