package presence

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

// silenceLimit is how long the server keeps the locks of a process that has
// stopped asking. Before PostgreSQL 14 it holds only inside a transaction.
const silenceLimit = "3s"

// seat is the connection on which a process holds its locks.
type seat struct {
	conn *control.Conn
	// pooled makes them last for an open transaction, instead of the session.
	pooled bool
}

func (s seat) census() (c census, err error) {
	err = s.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if pg.TxStatus() == 'E' {
			if err := pg.Exec(ctx, "ROLLBACK").Close(); err != nil {
				return err
			}
		}
		c, err = takeCensus(ctx, pg)
		return err
	})
	return c, err
}

// errUnseated means that the connection is not as the last census found it.
var errUnseated = fmt.Errorf("%w: the control connection has changed", ErrBusy)

// take takes a lock if it is free, on the server process that a census called self.
func (s seat) take(l lock, self uint32) error {
	return s.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if s.pooled && pg.TxStatus() != 'T' || !s.pooled && pg.PID() != self {
			return errUnseated
		}
		_, err := control.Rows(ctx, pg, s.takeSQL(l))
		return err
	})
}

func (s seat) takeSQL(l lock) string {
	function := "pg_try_advisory_lock"
	if s.pooled {
		function = "pg_try_advisory_xact_lock"
	}
	if !l.exclusive() {
		function += "_shared"
	}
	return "SELECT pg_catalog." + function + l.keys()
}

// sit lets go of every lock, and takes the one that makes the process known. Of
// the pooled processes with one wish, only one gets it.
func (s seat) sit(l lock) error {
	return s.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if !s.pooled {
			// A handle that goes through a pooler may have just lent its way to connect.
			return pg.Exec(ctx, fmt.Sprintf("SELECT pg_catalog.pg_advisory_unlock_all() %[1]s; %[2]s %[1]s; %[3]s",
				whereDirect(pg), s.takeSQL(l), idleTimeoutSQL(pg, "'"+silenceLimit+"'"))).Close()
		}
		if err := s.release(ctx, pg); err != nil {
			return err
		}
		rows, err := control.Rows(ctx, pg, "BEGIN ISOLATION LEVEL READ COMMITTED; "+
			"SET LOCAL idle_in_transaction_session_timeout = '"+silenceLimit+"'; "+s.takeSQL(l))
		if err == nil && string(rows[0][0]) == "t" {
			return nil
		}
		return errors.Join(err, s.release(ctx, pg))
	})
}

// leave lets go of every lock.
func (s seat) leave() error { return s.conn.Do(s.release) }

func (s seat) release(ctx context.Context, pg *pgconn.PgConn) error {
	switch {
	case !s.pooled:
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
