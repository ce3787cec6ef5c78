package presence

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
)

// EndStranded ends a server process that holds a term's fence and waits for a
// connection which this process has closed. If it may not, the server's own
// timeouts must.
func (p *Presence) EndStranded(term *Term, pid uint32) {
	_ = p.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		return pg.Exec(ctx, fmt.Sprintf(`SELECT pg_catalog.pg_terminate_backend(pid)
			FROM pg_catalog.pg_stat_activity JOIN pg_catalog.pg_locks USING (pid)
			WHERE pid = %d AND wait_event = 'ClientRead' AND locktype = 'advisory' AND objsubid = 2
			AND (classid::pg_catalog.int8, objid::pg_catalog.int8) = %s`, pid, term.fence.keys())).Close()
	})
}
