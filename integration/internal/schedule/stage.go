package schedule

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Stage is a scratch database that holds one case at a time. Loading a case wipes it.
type Stage struct {
	dsn   string
	admin *pgx.Conn
	major int      // the server's version
	spare []Client // plain connections, kept from case to case

	current  Case
	resetSQL string
	stateSQL string
	plain    *cast // runs the oracle; nil until needed
	serial   map[string]Run
}

// NewStage connects to the database, as a superuser.
func NewStage(ctx context.Context, dsn string) (*Stage, error) {
	admin, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return nil, err
	}
	// Some interleavings deadlock, and would each take a second by default.
	name := pgx.Identifier{admin.Config().Database}.Sanitize()
	if _, err := admin.Exec(ctx, "ALTER DATABASE "+name+" SET deadlock_timeout = '20ms'"); err != nil {
		return nil, errors.Join(err, admin.Close(ctx))
	}
	s := &Stage{dsn: dsn, admin: admin}
	if err := admin.QueryRow(ctx, "SELECT current_setting('server_version_num')::int / 10000").Scan(&s.major); err != nil {
		return nil, errors.Join(err, admin.Close(ctx))
	}
	return s, nil
}

// Accepts tells whether the case's SQL is valid on the stage's server.
func (s *Stage) Accepts(c Case) bool { return s.major >= c.Since }

// HasAnomaly tells whether the loaded case should go wrong here without unskew.
func (s *Stage) HasAnomaly() bool {
	c := s.current
	return !c.MustCommit && (c.AnomalyUntil == 0 || s.major <= c.AnomalyUntil)
}

// DSN names the stage's database.
func (s *Stage) DSN() string { return s.dsn }

// Close closes the stage's connections.
func (s *Stage) Close() error {
	return errors.Join((&cast{clients: s.spare}).close(), s.admin.Close(context.Background()))
}

const userSchemas = `nspname !~ '^pg_' AND nspname NOT IN ('information_schema', 'unskew')`

// resetOthersSQL resets the data that is not in tables.
const resetOthersSQL = `
SELECT lo_unlink(oid) FROM pg_largeobject_metadata;
SELECT setval(seqrelid, seqstart, false) FROM pg_sequence
	JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = relnamespace WHERE ` + userSchemas + `;`

// Casts and event triggers go with their functions.
const wipeSQL = `
DO $$ DECLARE name text; BEGIN
	FOR name IN SELECT nspname FROM pg_namespace WHERE ` + userSchemas + ` LOOP
		EXECUTE format('DROP SCHEMA %I CASCADE', name);
	END LOOP;
END $$;
CREATE SCHEMA public;
GRANT USAGE ON SCHEMA public TO PUBLIC;`

// Load replaces the database's contents with the case's schema.
func (s *Stage) Load(ctx context.Context, c Case) error {
	err := s.plain.close()
	s.current, s.plain, s.serial = c, nil, map[string]Run{}
	if err != nil {
		return err
	}
	schema := wipeSQL + c.Schema
	if c.Migration != nil {
		schema += ";" + c.Migration.Up
	}
	if _, err := s.admin.Exec(ctx, schema); err != nil {
		return fmt.Errorf("create the schema: %w", err)
	}
	// Newest first, so that a table is emptied before those that it refers to.
	rows, _ := s.admin.Query(ctx, `
		SELECT format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE relkind = 'r' AND `+userSchemas+` ORDER BY c.oid DESC`)
	tables, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return err
	}
	var empty string
	// Sequences are left out: a transaction that loses still advances them.
	dumps := []string{"SELECT format('large object %s: %s', oid, lo_get(oid)) FROM pg_largeobject_metadata"}
	if c.Definitions != "" {
		dumps = append(dumps, c.Definitions)
	}
	for _, table := range tables {
		empty += "DELETE FROM ONLY " + table + ";"
		dumps = append(dumps, fmt.Sprintf("SELECT '%[1]s' || (to_jsonb(r.*) - $1::text[])::text FROM ONLY %[1]s r", table))
	}
	// As a replica, the session fires no triggers or rules.
	s.resetSQL = "SET LOCAL session_replication_role = replica;" + empty + resetOthersSQL + c.Seed
	s.stateSQL = "SELECT coalesce(string_agg(line, ' ' ORDER BY line), '') FROM (" + strings.Join(dumps, " UNION ALL ") + ") dump(line)"
	return nil
}

func (s *Stage) reset(ctx context.Context, cast *cast) error {
	if s.current.Restore != "" {
		if err := execOn(ctx, cast.clients[0], s.current.Restore); err != nil {
			return fmt.Errorf("restore the definitions: %w", err)
		}
		// A client that read the catalog again during its first turn would be overtaken.
		for _, client := range cast.clients {
			if err := execOn(ctx, client, "SELECT count(*) FROM pg_catalog.pg_am"); err != nil {
				return err
			}
		}
	}
	if _, err := s.admin.Exec(ctx, s.resetSQL); err != nil {
		return fmt.Errorf("reset the data: %w", err)
	}
	return nil
}

func (s *Stage) state(ctx context.Context) (state string, err error) {
	err = s.admin.QueryRow(ctx, s.stateSQL, append([]string{}, s.current.Unstable...)).Scan(&state)
	return state, err
}

// cast is a client for each transaction of a case.
type cast struct {
	clients []Client
	pids    []int
}

func (s *Stage) dial(ctx context.Context, dial Dialer) (*cast, error) {
	c := new(cast)
	for _, txn := range s.current.Txns {
		if err := c.add(ctx, dial, txn); err != nil {
			return nil, errors.Join(fmt.Errorf("connect: %w", err), c.close())
		}
	}
	return c, nil
}

func (c *cast) add(ctx context.Context, dial Dialer, txn Txn) error {
	client, err := dial(ctx)
	if err != nil {
		return err
	}
	c.clients = append(c.clients, client)
	for _, sql := range txn.Session {
		if err := execOn(ctx, client, sql); err != nil {
			return err
		}
	}
	reply := client.Do(ctx, Request{Op: OpQuery, SQL: "SELECT pg_backend_pid()"})
	if reply.Failed() {
		return errors.New(reply.Error)
	}
	pid, err := strconv.Atoi(reply.first())
	c.pids = append(c.pids, pid)
	return err
}

func (c *cast) sessions() []Session {
	all := make([]Session, len(c.clients))
	for i, client := range c.clients {
		all[i] = client
	}
	return all
}

func (c *cast) close() error {
	if c == nil {
		return nil
	}
	var err error
	for _, client := range c.clients {
		err = errors.Join(err, client.Close())
	}
	return err
}

func execOn(ctx context.Context, client Client, sql string) error {
	if reply := client.Do(ctx, Request{Op: OpExec, SQL: sql}); reply.Failed() {
		return fmt.Errorf("%s: %s", sql, reply.Error)
	}
	return nil
}
