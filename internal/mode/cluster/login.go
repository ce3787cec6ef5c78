package cluster

import (
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/stmt"
)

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

// isLogin reports whether the session is known to run as the role that it logged in as.
// Only that role needs privileges on the guards.
func (m *Mode) isLogin() bool {
	scope := m.Schema.Scope()
	return scope != nil && scope.Role == m.Login.Role
}

// assumeLogin has the statements that are added before restore run as the login
// role. The caller's role must be back by COMMIT, where deferred triggers run.
func (m *Mode) assumeLogin() (restore func()) {
	if m.isLogin() {
		return func() {}
	}
	m.Server.Run(saveRoleSQL)
	m.Server.Run(resetUserSQL, stmt.Datum{Bytes: []byte(m.Login.User), Type: pgtype.NameOID})
	m.Server.Run(resetRoleSQL)
	return func() {
		m.Server.Run(restoreUserSQL)
		m.Server.Run(restoreRoleSQL)
	}
}
