package pgserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// poolerScript is serverScript for PgBouncer, whose path is its first argument.
// Its start step ends once PgBouncer has logged that it is up, or has exited.
const poolerScript = `
bin=$1 dir=$2 pid=
trap '[ -z "$pid" ] || { kill -KILL "$pid"; wait; } 2>/dev/null; cd /; rm -rf "$dir"' EXIT
trap exit HUP INT PIPE TERM
while read -r step; do
	: >"$dir/log"
	"$bin" "$dir/pgbouncer.ini" </dev/null >>"$dir/log" 2>&1 &
	pid=$!
	until [ -z "$pid" ] || grep -q 'process up' "$dir/log"; do
		sleep 0.02
		kill -0 "$pid" 2>/dev/null || pid=
	done
	[ -n "$pid" ]
	echo $?
done
`

const poolerConfig = `[databases]
postgres = host=%s port=%d dbname=%s user=%s %s
[pgbouncer]
listen_addr =
listen_port = %d
unix_socket_dir = %s
auth_type = any
pool_mode = transaction
default_pool_size = %d
max_client_conn = 500
server_tls_sslmode = prefer
log_connections = 0
log_disconnections = 0
`

// Pooler is a PgBouncer in transaction mode, in front of one database.
type Pooler struct {
	// DSN is the URL that reaches the database through the pooler.
	DSN string

	supervisor *supervisor
}

// StartPooler starts a PgBouncer on a private Unix socket. It trusts its clients,
// and shares size connections to dsn among them. It goes when it is closed or
// this process ends.
func StartPooler(ctx context.Context, dsn string, size int) (*Pooler, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	target, err := pgconn.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	bin, err := exec.LookPath("pgbouncer")
	if err != nil {
		if bin, err = exec.LookPath("/usr/sbin/pgbouncer"); err != nil {
			return nil, errors.New("pgbouncer is not on the PATH; install it, for example with apt-get or brew")
		}
	}
	sup, err := newSupervisor(poolerScript, bin)
	if err != nil {
		return nil, fmt.Errorf("start PgBouncer: %w", err)
	}
	if err = configurePooler(sup.dir, target, size); err == nil {
		err = sup.do(stepStart)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start PgBouncer: %w", err), sup.close())
	}
	return &Pooler{DSN: socketURL(sup.dir), supervisor: sup}, nil
}

func configurePooler(dir string, target *pgconn.Config, size int) error {
	quote := func(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }
	password := ""
	if target.Password != "" {
		password = "password=" + quote(target.Password)
	}
	config := fmt.Appendf(nil, poolerConfig, quote(target.Host), target.Port, quote(target.Database), quote(target.User), password, socketPort, dir, size)
	path := filepath.Join(dir, "pgbouncer.ini")
	if err := os.WriteFile(path, config, 0o600); err != nil {
		return err
	}
	return handOver(path)
}

// Close ends the pooler and its connections.
func (p *Pooler) Close() error { return p.supervisor.close() }
