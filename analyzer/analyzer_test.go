package analyzer_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

func TestTraitsSayWhatElseAStatementDoes(t *testing.T) {
	const (
		writes = stmt.Touches | stmt.Writes
		widest = writes | stmt.UnknownEffects
	)
	d := newDatabase(t, plainSchema+"CREATE TEMP TABLE scratch (id int)")
	for sql, want := range map[string]stmt.Traits{
		"SELECT 1":                                   0,
		"SELECT 1 FROM a FOR UPDATE":                 stmt.Touches | stmt.ExplicitLocks | stmt.Rechecks,
		"SELECT pg_advisory_xact_lock(1)":            stmt.ExplicitLocks,
		"SELECT pg_advisory_lock(1)":                 stmt.Unrepeatable | stmt.SessionLocks,
		"SELECT now()":                               stmt.Anchored,
		"SELECT CURRENT_DATE":                        stmt.Anchored,
		"SELECT CURRENT_USER":                        0,
		"SELECT pg_notify('a', 'b')":                 stmt.LocalEffects,
		"SELECT set_config('role', 'x', true)":       stmt.LocalEffects | stmt.ChangesScope,
		"SELECT set_config('app.x', 'x', true)":      stmt.LocalEffects,
		"SELECT newer FROM a":                        stmt.Touches | stmt.UnknownName,
		"SELECT missing()":                           widest | stmt.UnknownName,
		"SELECT " + strings.Repeat("1+", 5000) + "1": widest,
		"DELETE FROM a":                              writes | stmt.Rechecks,
		"DELETE FROM scratch":                        stmt.LocalEffects | stmt.Rechecks,
		"DROP TABLE scratch":                         stmt.LocalEffects | stmt.ChangesScope,
		"TRUNCATE a":                                 writes | stmt.ChangesStorage,
		"CREATE INDEX ON a (k)":                      writes | stmt.ChangesSchema | stmt.ChangesScope,
		"COPY a TO STDOUT":                           stmt.Touches | stmt.Unrepeatable,
		"DECLARE c CURSOR WITH HOLD FOR SELECT 1":    stmt.LocalEffects | stmt.OpensCursor,
		"SET CONSTRAINTS ALL IMMEDIATE":              stmt.Resumes | stmt.Anchored,
		"LOCK a":                                     stmt.ExplicitLocks,
	} {
		if p, _ := d.plan(sql); p.Traits() != want {
			t.Errorf("%.50s: got %010b, want %010b", sql, p.Traits(), want)
		}
	}
	d.cat = nil
	for sql, want := range map[string]stmt.Traits{
		"SELECT pg_advisory_lock(1) FROM a FOR SHARE": widest | stmt.Unrepeatable | stmt.SessionLocks | stmt.ExplicitLocks,
		"ALTER TABLE a ADD CHECK (true)":              widest | stmt.ChangesSchema | stmt.ChangesScope,
	} {
		if p, _ := d.plan(sql); p.Traits() != want {
			t.Errorf("without a catalog, %s: got %010b, want %010b", sql, p.Traits(), want)
		}
	}
}

func TestSignatureChangesOnlyWithTheMeaning(t *testing.T) {
	d := newDatabase(t, plainSchema+"CREATE FUNCTION f() RETURNS int LANGUAGE sql RETURN 1")
	for _, c := range []struct {
		ddl     string
		changes bool
	}{
		{"ANALYZE", false},
		{"ALTER TABLE b ADD x int; TRUNCATE b; CREATE TABLE c ()", false},
		{"TRUNCATE a", true},
		{"CREATE OR REPLACE FUNCTION f() RETURNS int LANGUAGE sql RETURN 2", true},
		{"CREATE OR REPLACE VIEW av AS SELECT id AS key, k, v FROM a", true},
		{"CREATE TABLE d (id int REFERENCES a)", true},
	} {
		const sql = "DELETE FROM av WHERE v = f()"
		before, _ := d.plan(sql)
		d.alter(c.ddl)
		if after, _ := d.plan(sql); (after.Signature() != before.Signature()) != c.changes {
			t.Errorf("%s: the signature changed: %t", c.ddl, !c.changes)
		}
	}
}

func TestStatementsThatDifferInLiteralsAreParsedOnce(t *testing.T) {
	d := newDatabase(t, plainSchema)
	d.plan("SELECT v FROM a WHERE id = 0")
	var group sync.WaitGroup
	for g := range 4 {
		d, own := *d, *d.cat // a Snapshot serves one goroutine
		d.cat = &own
		group.Go(func() {
			previous := d.predict("SELECT v FROM a WHERE id = 0").Reads[0]
			for i := range 100 {
				read := d.predict(fmt.Sprint("SELECT v FROM a WHERE id = ", 1+100*g+i)).Reads[0]
				if read.Overlaps(previous) || read.Statement != "SELECT v FROM a WHERE id = ?i" {
					t.Errorf("got %v after %v", read, previous)
				}
				previous = read
			}
		})
	}
	group.Wait()
	if stats := d.analyzer.Stats(); stats.Parses != 1 || stats.Hits != 404 {
		t.Errorf("got %+v, want 1 parse and 404 hits", stats)
	}
}

func TestBulkStatementsKeepTheirKeys(t *testing.T) {
	d := newDatabase(t, plainSchema)
	var rows, args, list []string
	for i := range 65535 / 3 {
		rows = append(rows, fmt.Sprintf("($%d,$%d,$%d)", 3*i+1, 3*i+2, 3*i+3))
		args = append(args, strconv.Itoa(2*i), "1", "2")
	}
	for i := range 100_000 {
		list = append(list, strconv.Itoa(2*i))
	}
	insert := d.predict("INSERT INTO a VALUES "+strings.Join(rows, ","), args...)
	in := d.predict("SELECT 1 FROM a WHERE id IN (" + strings.Join(list, ",") + ") AND (k = 1 OR v = 2)")
	for _, access := range []conflict.Access{insert.Writes[0], insert.Probes[0], in.Reads[0]} {
		even, odd := d.predict("DELETE FROM a WHERE id = 40000"), d.predict("DELETE FROM a WHERE id = 40001")
		if !access.Overlaps(even.Writes[0]) || access.Overlaps(odd.Writes[0]) || len(access.Region) > 2 {
			t.Errorf("%.30s: wrong region, of %d boxes", access.Statement, len(access.Region))
		}
	}
}

func BenchmarkCachedStatement(b *testing.B) {
	d := newDatabase(b, plainSchema)
	number := stmt.Datum{Bytes: []byte{0, 0, 0, 7}, Type: pgtype.Int4OID, Binary: true}
	args := []stmt.Datum{number, number, number}
	for _, c := range [][2]string{
		{"select", "SELECT v FROM a WHERE id = $1"},
		{"join", "SELECT sum(w) FROM a JOIN b ON b.k = a.k WHERE a.k = $1 AND w > 0"},
		{"update", "UPDATE a SET v = v + $1 WHERE id = $2"},
		{"insert", "INSERT INTO a (id, k, v) VALUES ($1, $2, $3)"},
	} {
		b.Run(c[0], func(b *testing.B) {
			var f conflict.Footprint
			p, _ := d.plan(c[1])
			_, types := p.Returning()
			outcome := stmt.Outcome{Succeeded: true, Rows: 1, Returned: args[:len(types)]}
			b.ReportAllocs()
			for b.Loop() {
				f.Reads, f.Writes, f.Probes = f.Reads[:0], f.Writes[:0], f.Probes[:0]
				p, s := d.plan(c[1])
				p.Footprint(&f, s, args, outcome)
			}
		})
	}
}
