package presence

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

// idleTimeout is how long the server keeps the locks of a process that has
// stopped asking. Before PostgreSQL 14 it holds only inside a transaction.
const idleTimeout = "3s"

// lockHolder is the connection on which a process holds its locks.
type lockHolder struct {
	conn *control.Conn
	// pooled makes them last for an open transaction, instead of the session.
	pooled bool
}

func (h lockHolder) lockStatus() (c lockStatus, err error) {
	err = h.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if pg.TxStatus() == 'E' {
			if err := pg.Exec(ctx, "ROLLBACK").Close(); err != nil {
				return err
			}
		}
		c, err = readLockStatus(ctx, pg)
		return err
	})
	return c, err
}

// errConnChanged means that the connection is not as it was when pg_locks was last read.
var errConnChanged = fmt.Errorf("%w: the control connection has changed", ErrBusy)

// take takes a lock if it is free, on the server process that a lockStatus called self.
func (h lockHolder) take(l lock, self uint32) error { return h.run(h.takeSQL(l), self) }

// borrow is take for the one exclusive lock that giveBack can free by itself.
func (h lockHolder) borrow(l lock, self uint32) error {
	if h.pooled {
		return h.run("SAVEPOINT borrowed; "+h.takeSQL(l), self)
	}
	return h.take(l, self)
}

func (h lockHolder) giveBack(l lock, self uint32) error {
	if h.pooled {
		return h.run("ROLLBACK TO borrowed; RELEASE borrowed", self)
	}
	return h.run("SELECT pg_catalog.pg_advisory_unlock"+l.keys(), self)
}

func (h lockHolder) run(sql string, self uint32) error {
	return h.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if h.pooled && pg.TxStatus() != 'T' || !h.pooled && pg.PID() != self {
			return errConnChanged
		}
		return pg.Exec(ctx, sql).Close()
	})
}

func (h lockHolder) takeSQL(l lock) string {
	function := "pg_try_advisory_lock"
	if h.pooled {
		function = "pg_try_advisory_xact_lock"
	}
	if !l.exclusive() {
		function += "_shared"
	}
	return "SELECT pg_catalog." + function + l.keys()
}

// relock lets go of every lock, and takes the one that makes the process known. Of
// the pooled processes with one wish, only one gets it.
func (h lockHolder) relock(l lock) error {
	return h.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if !h.pooled {
			// A handle that goes through a pooler may have just lent its way to connect.
			return pg.Exec(ctx, fmt.Sprintf("SELECT pg_catalog.pg_advisory_unlock_all() %[1]s; %[2]s %[1]s; %[3]s",
				whereDirect(pg), h.takeSQL(l), idleTimeoutSQL(pg, "'"+idleTimeout+"'"))).Close()
		}
		if err := h.release(ctx, pg); err != nil {
			return err
		}
		rows, err := control.Rows(ctx, pg, "BEGIN ISOLATION LEVEL READ COMMITTED; "+
			"SET LOCAL idle_in_transaction_session_timeout = '"+idleTimeout+"'; "+h.takeSQL(l))
		if err == nil && string(rows[0][0]) == "t" {
			return nil
		}
		return errors.Join(err, h.release(ctx, pg))
	})
}

// unlockAll lets go of every lock.
func (h lockHolder) unlockAll() error { return h.conn.Do(h.release) }

func (h lockHolder) release(ctx context.Context, pg *pgconn.PgConn) error {
	switch {
	case !h.pooled:
		return pg.Exec(ctx, "SELECT pg_catalog.pg_advisory_unlock_all() "+whereDirect(pg)+"; "+idleTimeoutSQL(pg, "reset_val")).Close()
	case pg.TxStatus() != 'I':
		return pg.Exec(ctx, "ROLLBACK").Close()
	}
	return nil
}

func whereDirect(pg *pgconn.PgConn) string {
	return fmt.Sprintf("WHERE pg_catalog.pg_backend_pid() = %d", pg.PID())
}

// idleTimeoutSQL covers transactions too, as a process may stop while it reads the catalog.
func idleTimeoutSQL(pg *pgconn.PgConn, value string) string {
	return "SELECT pg_catalog.set_config(name, " + value + ", false) FROM pg_catalog.pg_settings " +
		whereDirect(pg) + " AND name IN ('idle_session_timeout', 'idle_in_transaction_session_timeout')"
}
