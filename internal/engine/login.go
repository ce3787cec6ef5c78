package engine

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/stmt"
)

// login is who a connection is before any SET ROLE or SET SESSION AUTHORIZATION.
// Only that role needs privileges on the guards.
type login struct {
	user string
	role uint32
}

const (
	saveRoleSQL = `SELECT pg_catalog.set_config('unskew.saved_role', pg_catalog.current_setting('role'), true),
		pg_catalog.set_config('unskew.saved_user', SESSION_USER, true)`
	// Setting the user resets the role too, so it is left alone unless it differs.
	resetUserSQL   = "SELECT pg_catalog.set_config('session_authorization', NULL, true) WHERE SESSION_USER OPERATOR(pg_catalog.<>) $1"
	resetRoleSQL   = "SELECT pg_catalog.set_config('role', NULL, true)"
	restoreUserSQL = `SELECT pg_catalog.set_config('session_authorization', saved, true)
		FROM pg_catalog.current_setting('unskew.saved_user') saved WHERE SESSION_USER OPERATOR(pg_catalog.<>) saved`
	restoreRoleSQL = "SELECT pg_catalog.set_config('role', pg_catalog.current_setting('unskew.saved_role'), true)"
)

func identifyLogin(ctx context.Context, pg *pgconn.PgConn) (login, error) {
	// The settings go back when the query ends.
	rows, err := control.Rows(ctx, pg, `SELECT pg_catalog.set_config('session_authorization', NULL, true)
		FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())
		WHERE pg_catalog.pg_get_userbyid(usesysid) OPERATOR(pg_catalog.<>) SESSION_USER;`+resetRoleSQL+
		"; SELECT SESSION_USER, oid FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) CURRENT_USER")
	if err != nil || len(rows) == 0 {
		return login{}, err
	}
	role, err := strconv.ParseUint(string(rows[0][1]), 10, 32)
	return login{user: string(rows[0][0]), role: uint32(role)}, err
}

// inForce reports whether the session is known to run as the login role.
func (l login) inForce(scope *stmt.Scope) bool { return scope != nil && scope.Role == l.role }

// lockScope is the scope for row locks that go with the guards. There is none
// under another role, whose rows the login role may be unable to see.
func (l login) lockScope(scope *stmt.Scope) *stmt.Scope {
	if l.inForce(scope) {
		return scope
	}
	return nil
}

// assume has the statements that are added to f before restore run as the login
// role. The caller's role must be back by COMMIT, where deferred triggers run.
func (l login) assume(f *flight, scope *stmt.Scope) (restore func()) {
	if l.inForce(scope) {
		return func() {}
	}
	f.addOwn(housekeeping, saveRoleSQL)
	f.addOwn(housekeeping, resetUserSQL, stmt.Datum{Bytes: []byte(l.user), Type: pgtype.NameOID})
	f.addOwn(housekeeping, resetRoleSQL)
	return func() {
		f.addOwn(housekeeping, restoreUserSQL)
		f.addOwn(housekeeping, restoreRoleSQL)
	}
}
