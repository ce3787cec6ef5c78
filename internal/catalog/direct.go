package catalog

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
)

// Load returns a Snapshot of a new Cache, which reads through pg when it needs to.
// It suits a tool that has one connection and one role.
func Load(ctx context.Context, pg *pgconn.PgConn, role uint32) (*Snapshot, error) {
	s := NewCache(func(ctx context.Context, work func(Conn) error) error { return work(Direct(ctx, pg)) }).Snapshot(ctx, role)
	s.Ready()
	return s, s.Err()
}

// Direct returns pg as a Conn.
func Direct(ctx context.Context, pg *pgconn.PgConn) Conn { return direct{ctx, pg} }

type direct struct {
	ctx context.Context
	pg  *pgconn.PgConn
}

func (d direct) InTransaction() bool { return d.pg.TxStatus() != 'I' }

const preparedKey = "unskew/catalog"

// prepared returns the names of the statements on the connection. It is nil behind a
// pooler, which may not keep them.
func (d direct) prepared() (map[string]string, error) {
	names, known := d.pg.CustomData()[preparedKey].(map[string]string)
	if known || d.pg.TxStatus() == 'E' {
		return names, nil
	}
	result := d.pg.ExecParams(d.ctx, "SELECT pg_catalog.pg_backend_pid()", nil, nil, nil, nil).Read()
	if result.Err != nil {
		return nil, result.Err
	}
	if len(result.Rows) == 1 && string(result.Rows[0][0]) == strconv.FormatUint(uint64(d.pg.PID()), 10) {
		names = map[string]string{}
	}
	d.pg.CustomData()[preparedKey] = names
	return names, nil
}

func (d direct) Exchange(statements []Statement) ([]Rows, error) {
	names, err := d.prepared()
	if err != nil {
		return nil, err
	}
	// Each is parsed in its turn, under the settings that those before it have made.
	pipeline := d.pg.StartPipeline(d.ctx)
	var parsing []Statement
	for _, s := range statements {
		args := make([][]byte, len(s.Args))
		for i, arg := range s.Args {
			args[i] = []byte(arg)
		}
		if names == nil {
			pipeline.SendQueryParams(s.SQL, args, nil, nil, nil)
			continue
		}
		name, known := names[s.SQL]
		if !known {
			name = "unskew_catalog_" + strconv.FormatUint(lastID.Add(1), 10)
			pipeline.SendPrepare(name, s.SQL, nil)
			parsing = append(parsing, Statement{s.SQL, []string{name}})
		}
		pipeline.SendQueryPrepared(name, args, nil, nil)
	}
	var results []Rows
	for err = pipeline.Sync(); err == nil; {
		var answer any
		if answer, err = pipeline.GetResults(); err != nil {
			break
		}
		switch answer := answer.(type) {
		case *pgconn.StatementDescription:
			names[parsing[0].SQL], parsing = parsing[0].Args[0], parsing[1:]
		case *pgconn.ResultReader:
			result := answer.Read()
			results, err = append(results, result.Rows), result.Err
		default:
			return results, pipeline.Close()
		}
	}
	_ = pipeline.Close() // it reports the same error
	return nil, err
}
