package driver_test

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/driver"
)

// witness keeps what a handle tells its hook and its logger.
type witness struct {
	mu     sync.Mutex
	log    bytes.Buffer
	hooked []conflict.Explanation
}

func (w *witness) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.Write(p)
}

func (w *witness) logged() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.String()
}

func (f *fixture) witnessed(options ...driver.Option) (*sql.DB, *witness) {
	w := new(witness)
	connector, err := driver.NewConnector(f.dsn, append([]driver.Option{
		driver.WithLogger(slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelDebug}))),
		driver.WithConflictHook(func(_ context.Context, e conflict.Explanation) { w.hooked = append(w.hooked, e) }),
	}, options...)...)
	f.must(err)
	db := sql.OpenDB(connector)
	f.Cleanup(func() { _ = db.Close() })
	return db, w
}

func (f *fixture) beginNamed(db *sql.DB, name string) *sql.Tx {
	tx, err := db.BeginTx(driver.Named(f.Context(), name), nil)
	f.must(err)
	return tx
}

// loseSkew returns the error of the second to commit a write skew.
func (f *fixture) loseSkew(db *sql.DB) error {
	a, b := f.beginNamed(db, "leave early"), f.beginNamed(db, "")
	f.wantValue(a, countOnCall, "2")
	f.wantValue(b, countOnCall, "2")
	f.exec(a, takeOff, "ann")
	f.must(a.Commit())
	err := f.try(b, takeOff, "bob")
	if err == nil {
		return b.Commit()
	}
	f.must(b.Rollback())
	return err
}

func (f *fixture) wantText(text string, parts ...string) {
	f.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			f.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func TestAConflictNamesWhatMet(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	db, w := f.witnessed()
	err := f.loseSkew(db)
	f.wantCode(err, "40001")
	detail := err.(*pgconn.PgError).Detail
	f.wantText(detail, `transaction "leave early" read doctors (on_call): `+countOnCall, "this transaction wrote it: "+takeOff,
		"dangerous structure", "answers had changed")

	e, ok := driver.Explain(fmt.Errorf("wrapped: %w", err))
	if !ok || e.String() != detail || e.Transaction != countOnCall || len(e.Dependencies) != 2 {
		t.Errorf("explained as %+v", e)
	}
	if len(w.hooked) != 1 || w.hooked[0].Cause != "dangerous_structure" {
		t.Errorf("the hook got %+v", w.hooked)
	}
	f.wantText(w.logged(), "cause=dangerous_structure")
	for _, private := range []string{`"ann"`, `"bob"`, `\"bob\"`, "_test.go"} {
		if all := fmt.Sprintf("%+v %+v %s", *err.(*pgconn.PgError), w.hooked, w.logged()); strings.Contains(all, private) {
			t.Errorf("%s shows without being asked for:\n%s", private, all)
		}
	}
}

func TestCallSitesAndValuesCanBeAskedFor(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	db, _ := f.witnessed(driver.WithCallSites(true), driver.WithExplainValues(true))
	e, _ := driver.Explain(f.loseSkew(db))
	f.wantText(e.String(), "fixture_test.go:", `$1 = "ann"`, `$1 = "bob"`)
}

func TestOtherModesExplainTheSideTheyKnow(t *testing.T) {
	for mode, cause := range map[driver.Mode]string{driver.ModeCluster: "changed_read", driver.ModeNative: "server_refusal"} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, doctorsSchema)
			db, _ := f.witnessed(driver.WithMode(mode))
			e, _ := driver.Explain(f.loseSkew(db))
			if e.Cause != cause || e.Mode != string(mode) {
				t.Errorf("explained as %+v", e)
			}
			f.wantText(e.String(), "this transaction read doctors (on_call): "+countOnCall, "another transaction wrote it")
		})
	}
}

func TestAConcurrentWriteNamesTheOtherWriter(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	db, w := f.witnessed(driver.WithFixedSnapshot(true))
	tx := f.beginNamed(db, "slow")
	f.wantValue(tx, countOnCall, "2")
	_, err := db.ExecContext(driver.Named(f.Context(), "quick"), increment, 1)
	f.must(err)
	f.exec(tx, increment, 1)
	f.must(tx.Commit())
	if len(w.hooked) != 1 {
		t.Fatalf("the hook got %+v", w.hooked)
	}
	f.wantText(w.hooked[0].String(), "this transaction wrote counters (n)", `transaction "quick" wrote it`, "ran its statements again.")
}

func TestOnlyConflictsAreExplained(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	for _, err := range []error{nil, sql.ErrNoRows, f.try(f.db, "SELECT 1/0"), f.try(f.db, "DO 'BEGIN RAISE serialization_failure; END'")} {
		if e, ok := driver.Explain(err); ok {
			t.Errorf("%v is explained as %+v", err, e)
		}
	}
}

func TestAHookThatPanicsHarmsNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	db, w := f.witnessed(driver.WithConflictHook(func(context.Context, conflict.Explanation) { panic("oops") }))
	f.wantCode(f.loseSkew(db), "40001")
	f.wantText(w.logged(), "hook panicked")
}

func TestObserveModeReportsWhatItLetsThrough(t *testing.T) {
	t.Parallel()
	f := newFixture(t, doctorsSchema)
	db, w := f.witnessed(driver.WithMode(driver.ModeObserve))
	for range 2 {
		f.exec(f.plain, "UPDATE doctors SET on_call = true")
		f.must(f.loseSkew(db))
		f.wantValue(f.plain, countOnCall, "0")
	}
	f.must(db.Close())
	audit, err := driver.AuditOf(db)
	f.must(err)
	if len(audit.Findings) != 1 || audit.Findings[0].Count != 2 {
		t.Fatalf("the audit is:\n%s", audit)
	}
	encoded, err := json.Marshal(audit)
	f.must(err)
	f.wantText(string(encoded), `"table":"doctors"`, `"call_site":`)
	f.wantText(audit.String(), "fixture_test.go:", "leave early")
	f.wantText(w.logged(), "protects nothing")
	if _, err := driver.AuditOf(f.db); err == nil {
		t.Error("a protected handle has an audit")
	}
}
