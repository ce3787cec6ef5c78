package guard

import (
	"context"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/stmt"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// session is a connection to a database of its own.
type session struct {
	*testing.T
	pg *pgconn.PgConn
}

func newSession(t *testing.T) session {
	t.Helper()
	pg, err := pgconn.Connect(t.Context(), pgtest.NewDatabase(t))
	s := session{t, pg}
	s.must(err)
	t.Cleanup(func() { _ = pg.Close(context.Background()) })
	return s
}

func (s session) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s session) exec(sql string) [][][]byte {
	s.Helper()
	rows, err := control.Rows(s.Context(), s.pg, sql)
	s.must(err)
	return rows
}

func (s session) catalog() (*catalog.Snapshot, *stmt.Scope) {
	s.Helper()
	scope, err := catalog.ParseScope(s.exec(catalog.ScopeSQL)[0])
	s.must(err)
	cat, err := catalog.Load(s.Context(), s.pg, scope.Role)
	s.must(err)
	return cat, scope
}
