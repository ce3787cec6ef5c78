// Package fault breaks the connections to one scratch database.
package fault

import (
	"context"
	"math/rand/v2"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/unskew/unskew/integration/internal/proxy"
)

// CutCommit cuts the next connection that sends COMMIT, just before the server gets
// it or just after. The result disarms the trap, and reports whether it had sprung.
func CutCommit(p *proxy.Proxy, random *rand.Rand) (disarm func() bool) {
	moment := []proxy.Moment{proxy.Before, proxy.During, proxy.After}[random.IntN(3)]
	trap := p.Arm(moment, func(sql string) bool { return strings.HasPrefix(strings.ToUpper(sql), "COMMIT") })
	stop, sprung := make(chan struct{}), make(chan bool)
	go func() {
		select {
		case <-trap.Sprung():
			trap.Cut()
			sprung <- true
		case <-stop:
			trap.Resume()
			sprung <- false
		}
	}()
	return func() bool {
		close(stop)
		return <-sprung
	}
}

// EndConnection has the server end one of the other connections to admin's database.
func EndConnection(ctx context.Context, admin *pgx.Conn) (bool, error) {
	return endOne(ctx, admin, "backend_type = 'client backend'")
}

// EndControl has the server end one control connection, known by its presence lock.
func EndControl(ctx context.Context, admin *pgx.Conn) (bool, error) {
	return endOne(ctx, admin, "pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid BETWEEN 1970172672 AND 1970172687)")
}

func endOne(ctx context.Context, admin *pgx.Conn, condition string) (bool, error) {
	tag, err := admin.Exec(ctx, `SELECT pg_terminate_backend(pid) FROM (
		SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() AND `+condition+`
		ORDER BY random() LIMIT 1) AS victim`)
	return tag.RowsAffected() > 0, err
}
