package differential

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/unskew/unskew/driver"
)

// client is a handle with one connection. Its methods describe all that the caller
// can see of a result. Between begin and end they run in that transaction.
type client interface {
	exec(ctx context.Context, query string, args ...any) (string, error)
	query(ctx context.Context, query string, args ...any) (string, error)
	begin(ctx context.Context, readOnly bool) error
	end(ctx context.Context, commit bool) error
	// native hands over pgx's own interface, outside a transaction.
	native(ctx context.Context, fn func(nativeDB) error) error
	// listener hands over the connection, to wait for notifications on.
	listener(ctx context.Context, fn func(*pgx.Conn) error) error
	close()
}

type nativeDB interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
	Begin(context.Context) (pgx.Tx, error)
}

type opener func(config *pgxpool.Config, protected bool, options ...driver.Option) (client, error)

type sqlClient struct {
	db *sql.DB
	tx *sql.Tx
}

func openSQL(config *pgxpool.Config, protected bool, options ...driver.Option) (client, error) {
	connector := stdlib.GetConnector(*config.ConnConfig)
	if protected {
		var err error
		if connector, err = driver.NewConnectorFromConfig(config.ConnConfig, options...); err != nil {
			return nil, err
		}
	}
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(1)
	return &sqlClient{db: db}, nil
}

func (c *sqlClient) exec(ctx context.Context, query string, args ...any) (string, error) {
	exec := c.db.ExecContext
	if c.tx != nil {
		exec = c.tx.ExecContext
	}
	result, err := exec(ctx, query, args...)
	if err != nil {
		return "", err
	}
	n, err := result.RowsAffected()
	return fmt.Sprint(n, " affected"), err
}

func (c *sqlClient) query(ctx context.Context, query string, args ...any) (string, error) {
	run := c.db.QueryContext
	if c.tx != nil {
		run = c.tx.QueryContext
	}
	rows, err := run(ctx, query, args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return "", err
	}
	var seen []byte
	values, targets := make([]any, len(columns)), make([]any, len(columns))
	for i, column := range columns {
		length, hasLength := column.Length()
		precision, scale, isDecimal := column.DecimalSize()
		seen = fmt.Appendln(seen, column.Name(), column.DatabaseTypeName(), column.ScanType(), length, hasLength, precision, scale, isDecimal)
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return string(seen), err
		}
		seen = fmt.Appendf(seen, "%#v\n", values)
	}
	return string(seen), rows.Err()
}

func (c *sqlClient) begin(ctx context.Context, readOnly bool) (err error) {
	c.tx, err = c.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: readOnly})
	return err
}

func (c *sqlClient) end(_ context.Context, commit bool) error {
	tx := c.tx
	if c.tx = nil; commit {
		return tx.Commit()
	}
	return tx.Rollback()
}

func (c *sqlClient) native(ctx context.Context, fn func(nativeDB) error) error {
	return c.listener(ctx, func(conn *pgx.Conn) error { return fn(conn) })
}

func (c *sqlClient) listener(ctx context.Context, fn func(*pgx.Conn) error) error {
	conn, err := c.db.Conn(ctx)
	if err != nil {
		return err
	}
	err = conn.Raw(func(raw any) error { return fn(raw.(*stdlib.Conn).Conn()) })
	if closeErr := conn.Close(); closeErr != nil {
		return errors.Join(err, closeErr)
	}
	return err
}

func (c *sqlClient) close() {
	if c.tx != nil {
		_ = c.tx.Rollback()
	}
	_ = c.db.Close()
}

type poolClient struct {
	raw  *pgxpool.Pool
	pool interface {
		nativeDB
		BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
	}
	tx pgx.Tx
}

func openPool(config *pgxpool.Config, protected bool, options ...driver.Option) (client, error) {
	config.MaxConns = 1
	raw, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	c := &poolClient{raw: raw, pool: raw}
	if protected {
		c.pool, err = driver.WrapPool(raw, options...)
	}
	return c, err
}

func (c *poolClient) target() nativeDB {
	if c.tx != nil {
		return c.tx
	}
	return c.pool
}

func (c *poolClient) exec(ctx context.Context, query string, args ...any) (string, error) {
	tag, err := c.target().Exec(ctx, query, args...)
	return tag.String(), err
}

func (c *poolClient) query(ctx context.Context, query string, args ...any) (string, error) {
	return describeRows(c.target().Query(ctx, query, args...))
}

func describeRows(rows pgx.Rows, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer rows.Close()
	seen := fmt.Appendf(nil, "%+v\n", rows.FieldDescriptions())
	for rows.Next() {
		for _, value := range rows.RawValues() {
			seen = fmt.Appendf(seen, "%q null=%t, ", value, value == nil)
		}
		seen = append(seen, '\n')
	}
	return string(seen) + rows.CommandTag().String(), rows.Err()
}

func (c *poolClient) begin(ctx context.Context, readOnly bool) (err error) {
	var options pgx.TxOptions
	if readOnly {
		options.AccessMode = pgx.ReadOnly
	}
	c.tx, err = c.pool.BeginTx(ctx, options)
	return err
}

func (c *poolClient) end(ctx context.Context, commit bool) error {
	tx := c.tx
	if c.tx = nil; commit {
		return tx.Commit(ctx)
	}
	return tx.Rollback(ctx)
}

func (c *poolClient) native(_ context.Context, fn func(nativeDB) error) error { return fn(c.pool) }

func (c *poolClient) listener(ctx context.Context, fn func(*pgx.Conn) error) error {
	return c.raw.AcquireFunc(ctx, func(conn *pgxpool.Conn) error { return fn(conn.Conn()) })
}

func (c *poolClient) close() {
	if c.tx != nil {
		_ = c.tx.Rollback(context.Background())
	}
	c.raw.Close()
}
