package main

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"time"
)

// script leaves nothing behind. Each round puts a new name in place of @.
var script = []string{
	"CREATE TABLE @ (id int PRIMARY KEY, n int)",
	"CREATE INDEX ON @ (n)",
	"ALTER TABLE @ ADD COLUMN label text",
	"COMMENT ON TABLE @ IS 'scratch'",
	"CREATE VIEW @_view AS SELECT id, n FROM @",
	"CREATE FUNCTION @_size() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM @'",
	"INSERT INTO @ VALUES (1, 1, 'one')",
	"DROP FUNCTION @_size",
	"DROP VIEW @_view",
	"DROP TABLE @",
}

func runScript(ctx context.Context, db *sql.DB, name string, inTransaction bool) (time.Duration, error) {
	start := time.Now()
	exec, finish := db.ExecContext, func() error { return nil }
	if inTransaction {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return 0, err
		}
		defer tx.Rollback()
		exec, finish = tx.ExecContext, tx.Commit
	}
	for _, statement := range script {
		if _, err := exec(ctx, strings.ReplaceAll(statement, "@", name)); err != nil {
			return 0, fmt.Errorf("%s: %w", statement, err)
		}
	}
	err := finish()
	return time.Since(start), err
}

// ddlScript runs all of pgx's rounds with no unskew handle open, since one would
// take them for changes made elsewhere. The two take turns in several stints.
func ddlScript(inTransaction bool) func(*bench, context.Context) (string, error) {
	return func(b *bench, ctx context.Context) (string, error) {
		const stints = 4
		var plain, protected float64 // seconds a round, summed over the stints
		stint := func(db *sql.DB, sum *float64) error {
			if _, err := runScript(ctx, db, "warm_up", inTransaction); err != nil {
				return err
			}
			var spent time.Duration
			rounds := 0
			for ; rounds == 0 || spent < b.duration/(2*stints); rounds++ {
				took, err := runScript(ctx, db, fmt.Sprint("scratch", rounds), inTransaction)
				if err != nil {
					return err
				}
				spent += took
			}
			*sum += spent.Seconds() / float64(rounds)
			return nil
		}
		direct, err := sql.Open("pgx", b.dsn)
		if err != nil {
			return "", err
		}
		defer direct.Close()
		for range stints {
			if err := stint(direct, &plain); err != nil {
				return "", err
			}
			if err := b.with(func(db *sql.DB) error { return stint(db, &protected) }); err != nil {
				return "", err
			}
		}
		return fmt.Sprintf("%.1f× pgx's %.1f ms for ten statements", protected/plain, 1000*plain/stints), nil
	}
}
