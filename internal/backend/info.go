package backend

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/stmt"
)

// Info is what a connection says of its other end.
type Info struct {
	// Identity is the same for all connections to one database.
	Identity string
	PID      uint32
	Role     uint32
	Login    Login
	Route    control.Route
	Standby  bool
	// FixedByDefault is set if default_transaction_isolation was last seen above READ COMMITTED.
	FixedByDefault bool
	// Pooled is set if another server process may run each transaction.
	Pooled bool
	// Slot is a small number that other connections seldom have.
	Slot int
}

// Login is who a connection is before any SET ROLE or SET SESSION AUTHORIZATION.
type Login struct {
	User string
	Role uint32
}

const identifySQL = control.IdentitySQL + `,
	(SELECT oid FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) CURRENT_USER),
	pg_catalog.pg_is_in_recovery(), pg_catalog.pg_backend_pid(),
	(SELECT pg_catalog.split_part(virtualtransaction, '/', 1) FROM pg_catalog.pg_locks
		WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() LIMIT 1),
	pg_catalog.current_setting('default_transaction_isolation')`

const maxSlot = 1 << 16

var (
	firstPooledSlot = rand.N(maxSlot)
	pooledSlots     atomic.Uint32
)

// Identify asks an idle connection for all its Info but the Route.
func Identify(ctx context.Context, pg *pgconn.PgConn) (Info, error) {
	result := pg.ExecParams(ctx, identifySQL, nil, nil, nil, nil).Read()
	if result.Err != nil {
		return Info{}, result.Err
	}
	if len(result.Rows) != 1 || len(result.Rows[0]) != 6 {
		return Info{}, errors.New("the answer has an unexpected shape")
	}
	row := result.Rows[0]
	role, err := strconv.ParseUint(string(row[1]), 10, 32)
	s := Info{
		PID: pg.PID(), Identity: string(row[0]), Role: uint32(role), Standby: string(row[2]) == "t",
		FixedByDefault: stmt.FixesSnapshot(string(row[5])),
		// A pooler makes up the process id that it gives its clients.
		Pooled: string(row[3]) != strconv.FormatUint(uint64(pg.PID()), 10),
	}
	if slot, err := strconv.ParseUint(string(row[4]), 10, 16); err == nil && !s.Pooled {
		s.Slot = int(slot)
	} else {
		s.Slot = firstPooledSlot + int(pooledSlots.Add(1)%maxSlot)
	}
	if err == nil {
		s.Login, err = identifyLogin(ctx, pg)
	}
	return s, err
}

func identifyLogin(ctx context.Context, pg *pgconn.PgConn) (Login, error) {
	// The settings go back when the query ends.
	rows, err := control.Rows(ctx, pg, `SELECT pg_catalog.set_config('session_authorization', NULL, true)
		FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid())
		WHERE pg_catalog.pg_get_userbyid(usesysid) OPERATOR(pg_catalog.<>) SESSION_USER;
		SELECT pg_catalog.set_config('role', NULL, true);
		SELECT SESSION_USER, oid FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) CURRENT_USER`)
	if err != nil || len(rows) == 0 {
		return Login{}, err
	}
	role, err := strconv.ParseUint(string(rows[0][1]), 10, 32)
	return Login{User: string(rows[0][0]), Role: uint32(role)}, err
}
