package catalog

import (
	"context"
	"crypto/rand"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/stmt"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// session is a connection that fails the test on any error.
type session struct {
	t   *testing.T
	dsn string
	pg  *pgconn.PgConn
}

func connect(t *testing.T, dsn string) *session {
	t.Helper()
	pg, err := pgconn.Connect(t.Context(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pg.Close(context.Background()) })
	return &session{t, dsn, pg}
}

func newSession(t *testing.T, schema string) *session {
	t.Helper()
	s := connect(t, pgtest.NewDatabase(t))
	s.exec(schema)
	return s
}

// exec returns the first row of the last statement, if any.
func (s *session) exec(sql string) [][]byte {
	s.t.Helper()
	results, err := s.pg.Exec(context.Background(), sql).ReadAll()
	if err != nil {
		s.t.Fatalf("%s: %v", sql, err)
	}
	if len(results) == 0 || len(results[len(results)-1].Rows) == 0 {
		return nil
	}
	return results[len(results)-1].Rows[0]
}

func (s *session) oid(sql string) uint32 {
	s.t.Helper()
	return (&row{fields: s.exec("SELECT (" + sql + ")::oid")}).oid()
}

func (s *session) newRole() (name string, oid uint32) {
	s.t.Helper()
	name = "role_" + strings.ToLower(rand.Text())
	s.exec("CREATE ROLE " + name)
	s.t.Cleanup(func() { s.exec("RESET ROLE; DROP OWNED BY " + name + "; DROP ROLE " + name) })
	return name, s.oid("'" + name + "'::regrole")
}

func (s *session) scope() *stmt.Scope {
	s.t.Helper()
	scope, err := ParseScope(s.exec(ScopeSQL))
	if err != nil {
		s.t.Fatal(err)
	}
	return scope
}

func (s *session) load() *Snapshot {
	s.t.Helper()
	snap, err := Load(s.t.Context(), s.pg, s.scope().Role)
	if err != nil {
		s.t.Fatal(err)
	}
	return snap
}

func public(t *testing.T, snap *Snapshot, name string) *Relation {
	t.Helper()
	r := snap.Relation(QualifiedScope, "public", name)
	if r == nil {
		t.Fatalf("relation %q is missing: %v", name, snap.Err())
	}
	return r
}

func function(t *testing.T, snap *Snapshot, name string) *Function {
	t.Helper()
	found := snap.FunctionsNamed(name)
	if len(found) != 1 {
		t.Fatalf("%d functions are named %q: %v", len(found), name, snap.Err())
	}
	return found[0]
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func contains(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("%q does not contain %q", text, want)
	}
}
