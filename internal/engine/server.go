package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/guard"
)

// server is what a connection says of its other end.
type server struct {
	identity string
	role     uint32
	login    login
	route    control.Route
	standby  bool
	// pooled is set if another server process may run each transaction.
	pooled bool
	// slot is a small number that other connections seldom have.
	slot int
}

const identifySQL = control.IdentitySQL + `,
	(SELECT oid FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) CURRENT_USER),
	pg_catalog.pg_is_in_recovery(), pg_catalog.pg_backend_pid(),
	(SELECT pg_catalog.split_part(virtualtransaction, '/', 1) FROM pg_catalog.pg_locks
		WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() LIMIT 1)`

var (
	firstPooledSlot = rand.N(guard.Stripes)
	pooledSlots     atomic.Uint32
)

func identify(ctx context.Context, pg *pgconn.PgConn) (server, error) {
	result := pg.ExecParams(ctx, identifySQL, nil, nil, nil, nil).Read()
	if result.Err != nil {
		return server{}, result.Err
	}
	if len(result.Rows) != 1 || len(result.Rows[0]) != 5 {
		return server{}, errors.New("the answer has an unexpected shape")
	}
	row := result.Rows[0]
	role, err := strconv.ParseUint(string(row[1]), 10, 32)
	s := server{
		identity: string(row[0]), role: uint32(role), standby: string(row[2]) == "t",
		// A pooler makes up the process id that it gives its clients.
		pooled: string(row[3]) != strconv.FormatUint(uint64(pg.PID()), 10),
	}
	if slot, err := strconv.ParseUint(string(row[4]), 10, 16); err == nil && !s.pooled {
		s.slot = int(slot)
	} else {
		s.slot = firstPooledSlot + int(pooledSlots.Add(1)%guard.Stripes)
	}
	if err == nil {
		s.login, err = identifyLogin(ctx, pg)
	}
	return s, err
}

// Pooled reports whether the connection goes through a pooler.
func (s *Session) Pooled() bool { return s.server.pooled }
