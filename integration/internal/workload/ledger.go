package workload

import (
	"context"
	"fmt"
)

const (
	ledgerAccounts = 500
	holdLimit      = 100
)

// Ledger sums an account's holds and adds one, or deletes them all if that would
// pass the limit. No account's holds ever pass it.
var Ledger = Workload{
	Name: "ledger",
	schema: fmt.Sprintf(`
		CREATE TABLE accounts (id int PRIMARY KEY);
		CREATE TABLE holds (id bigserial PRIMARY KEY, account int NOT NULL, amount int NOT NULL);
		CREATE INDEX ON holds (account);
		INSERT INTO accounts SELECT generate_series(1, %d);
		INSERT INTO holds (account, amount) SELECT id, id %% %d FROM accounts;
		ANALYZE accounts, holds`, ledgerAccounts, holdLimit),
	broken: fmt.Sprintf("SELECT count(*) FROM (SELECT FROM holds GROUP BY account HAVING sum(amount) > %d) over_limit", holdLimit),
	next: func(g *Generator) Txn {
		account, amount, forUpdate := g.upTo(ledgerAccounts), int64(10+g.upTo(40)), g.options.ForUpdate
		g.Keys = append(g.Keys, account)
		return func(ctx context.Context, q Querier) error {
			// Locking the holds would not keep new ones out.
			if forUpdate {
				if _, err := q.Int(ctx, "SELECT id FROM accounts WHERE id = $1 FOR UPDATE", account); err != nil {
					return err
				}
			}
			held, err := q.Int(ctx, "SELECT coalesce(sum(amount), 0) FROM holds WHERE account = $1", account)
			if err != nil {
				return err
			}
			if err := witness(ctx, q, held > holdLimit, account); err != nil {
				return err
			}
			if held+amount > holdLimit {
				return q.Exec(ctx, "DELETE FROM holds WHERE account = $1", account)
			}
			return q.Exec(ctx, "INSERT INTO holds (account, amount) VALUES ($1, $2)", account, amount)
		}
	},
}
