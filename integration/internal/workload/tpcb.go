package workload

import (
	"context"
	"fmt"
)

const (
	branches     = 4
	tellers      = 10 * branches
	tpcbAccounts = 10_000 * branches // a tenth of pgbench's, to load quickly
)

// TPCB is pgbench's default transaction, in which the most contended row is
// updated last. Accounts, tellers, branches and history all have the same total.
// Its updates are relative, so no isolation level breaks it.
var TPCB = Workload{
	Name: "tpcb",
	schema: fmt.Sprintf(`
		CREATE TABLE branches (bid int PRIMARY KEY, balance bigint NOT NULL DEFAULT 0);
		CREATE TABLE tellers (tid int PRIMARY KEY, balance bigint NOT NULL DEFAULT 0);
		CREATE TABLE accounts (aid int PRIMARY KEY, balance bigint NOT NULL DEFAULT 0);
		CREATE TABLE history (tid int, bid int, aid int, delta int, at timestamp);
		INSERT INTO branches SELECT generate_series(1, %d);
		INSERT INTO tellers SELECT generate_series(1, %d);
		INSERT INTO accounts SELECT generate_series(1, %d);
		ANALYZE branches, tellers, accounts`, branches, tellers, tpcbAccounts),
	broken: `SELECT count(*) FROM (
			SELECT sum(balance) FROM branches UNION ALL SELECT sum(balance) FROM tellers UNION ALL SELECT sum(balance) FROM accounts
		) totals (total) WHERE total <> (SELECT coalesce(sum(delta), 0) FROM history)`,
	next: func(g *Generator) Txn {
		account, teller, branch, delta := g.upTo(tpcbAccounts), g.upTo(tellers), g.upTo(branches), g.upTo(10_001)-5001
		g.Keys = append(g.Keys, branch)
		return func(ctx context.Context, q Querier) error {
			if err := q.Exec(ctx, "UPDATE accounts SET balance = balance + $1 WHERE aid = $2", delta, account); err != nil {
				return err
			}
			if _, err := q.Int(ctx, "SELECT balance FROM accounts WHERE aid = $1", account); err != nil {
				return err
			}
			if err := q.Exec(ctx, "UPDATE tellers SET balance = balance + $1 WHERE tid = $2", delta, teller); err != nil {
				return err
			}
			if err := q.Exec(ctx, "UPDATE branches SET balance = balance + $1 WHERE bid = $2", delta, branch); err != nil {
				return err
			}
			return q.Exec(ctx, "INSERT INTO history VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP)", teller, branch, account, delta)
		}
	},
}
