package syntax

import (
	"errors"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/stmt"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

var constants = []string{
	`''`, `'a''b\'`, "'a' -- c\r -- d\n 'b'", `$x$ $$ '\ $x$`, `e'\'\\\b\f\n\r\t\q'''`, `e'\1\101\1011\x4\x411\xg'`,
	`e'\303\251'`, `e'\u00e9\U0001F600\ud83d\ude00'`, "e'\\x4'\n'1\\n'", `U&'\0041\+01F600\\\d83d\de00'`,
	"U&'\\00'\n'41'", `U&'!0041\' UESCAPE '!'`,
}

func connect(t *testing.T) *pgconn.PgConn {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close(t.Context()) })
	return conn
}

func TestStringsDecodeAsOnTheServer(t *testing.T) {
	conn := connect(t)
	for _, constant := range constants {
		result := conn.ExecParams(t.Context(), "select "+constant, nil, nil, nil, nil).Read()
		if result.Err != nil {
			t.Fatalf("%s: %v", constant, result.Err)
		}
		want := stmt.Literal{Kind: stmt.String, Value: string(result.Rows[0][0]), At: len("select ")}
		if got := one(t, "select "+constant).Literals; len(got) != 1 || got[0] != want {
			t.Errorf("%s: got %+v, want %+v", constant, got, want)
		}
	}
}

func TestUnwrappedIsWhatTheServerRefusesInATransaction(t *testing.T) {
	conn := connect(t)
	const setup = `rollback; begin; create schema s;
		create table t (a int) partition by list (a); create table p partition of t for values in (1);
		create table u (a int primary key);`
	for _, sql := range []string{
		"vacuum u", "analyze u", "create index concurrently on u (a)", "create index on u (a)",
		"drop index concurrently u_pkey", "reindex table concurrently u", "reindex (concurrently) table u",
		"reindex table u", "reindex schema s", "cluster", "cluster verbose", "cluster u using u_pkey",
		"alter table t detach partition p concurrently", "alter table t detach partition p",
		"discard all", "discard plans",
	} {
		if _, err := conn.Exec(t.Context(), setup).ReadAll(); err != nil {
			t.Fatal(err)
		}
		_, err := conn.Exec(t.Context(), sql).ReadAll()
		var pgErr *pgconn.PgError
		refused := errors.As(err, &pgErr) && pgErr.Code == "25001"
		if kind := one(t, sql).Kind; refused != (kind == stmt.Unwrapped) || err != nil && !refused {
			t.Errorf("%s: kind %d, and the server says %v", sql, kind, err)
		}
	}
}
