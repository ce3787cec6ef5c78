package check

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/footprints/internal/predict"
	"github.com/unskew/unskew/integration/pgserver"
)

// Checker opens sessions on a server, where it must be a superuser.
type Checker struct {
	Server *pgserver.Server
	// Distort, if set, alters each footprint before it is judged. It tests the checker.
	Distort func(*conflict.Footprint)
	Tally   Tally
}

// Session is a scratch database in which scripts are checked and rolled back.
type Session struct {
	checker    *Checker
	database   *pgserver.Database
	pg, loader *pgconn.PgConn
	predictor  *predict.Predictor
	random     *rand.Rand
	setup      []string

	tables         []*table // nil until surveyed
	countersSQL    string
	resetSequences string
	redefinitions  []Change
}

// Open creates a database and runs setup in it. The seed decides which changes are tried.
func (c *Checker) Open(ctx context.Context, seed uint64, setup []string) (_ *Session, err error) {
	s := &Session{checker: c, random: rand.New(rand.NewPCG(seed, 0))}
	if s.database, err = c.Server.NewDatabase(ctx); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close(ctx))
		}
	}()
	config, err := pgconn.ParseConfig(s.database.DSN)
	if err != nil {
		return nil, err
	}
	if s.loader, err = pgconn.ConnectConfig(ctx, config.Copy()); err != nil {
		return nil, err
	}
	config.RuntimeParams["statement_timeout"] = "3s"
	config.RuntimeParams["jit"] = "off"
	if s.pg, err = pgconn.ConnectConfig(ctx, config); err != nil {
		return nil, err
	}
	if s.predictor, err = predict.New(ctx, s.pg, s.loader); err != nil {
		return nil, err
	}
	for _, sql := range setup {
		if err := s.Apply(ctx, sql); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Close drops the database.
func (s *Session) Close(ctx context.Context) (err error) {
	for _, pg := range []*pgconn.PgConn{s.pg, s.loader} {
		if pg != nil {
			err = errors.Join(err, pg.Close(ctx))
		}
	}
	return errors.Join(err, s.database.Drop())
}

// Apply commits a statement. One that the server rejects is passed over.
func (s *Session) Apply(ctx context.Context, sql string) error {
	result, err := s.exec(ctx, sql)
	if err != nil {
		return unlessRejected(err)
	}
	s.setup = append(s.setup, sql)
	switch tag := result.CommandTag; {
	case tag.Insert(), tag.Update(), tag.Delete(), tag.Select() && len(result.FieldDescriptions) > 0:
		for _, t := range s.tables {
			t.rows, t.changes = nil, nil
		}
		s.resetSequences = ""
	default:
		s.tables, s.resetSequences = nil, ""
		s.predictor.SchemaChanged()
	}
	return nil
}

// exec returns the result of the last statement in sql.
func (s *Session) exec(ctx context.Context, sql string) (*pgconn.Result, error) {
	results, err := s.pg.Exec(ctx, sql).ReadAll()
	if err != nil {
		return nil, fmt.Errorf("%.200s: %w", sql, err)
	}
	if len(results) == 0 {
		return &pgconn.Result{}, nil
	}
	return results[len(results)-1], nil
}

// rollBack is deferred by whatever begins a transaction.
func (s *Session) rollBack(ctx context.Context, err *error) {
	_, failure := s.exec(ctx, "ROLLBACK")
	*err = errors.Join(*err, failure)
}

// Rejection returns the server's error, if err is one that the session outlives.
func Rejection(err error) *pgconn.PgError {
	var rejection *pgconn.PgError
	if errors.As(err, &rejection) && rejection.SeverityUnlocalized == "ERROR" {
		return rejection
	}
	return nil
}

func unlessRejected(err error) error {
	if Rejection(err) != nil {
		return nil
	}
	return err
}

func literal(value []byte) string {
	if value == nil {
		return "NULL"
	}
	quoted := "'" + strings.ReplaceAll(string(value), "'", "''") + "'"
	if strings.Contains(quoted, `\`) {
		return "E" + strings.ReplaceAll(quoted, `\`, `\\`)
	}
	return quoted
}
