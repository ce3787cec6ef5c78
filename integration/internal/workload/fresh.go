package workload

import (
	"context"
	"fmt"
)

// Fresh looks for a new key and inserts it. The keys ascend, so all clients work
// at one end of the index, yet no two want the same key. No isolation level breaks
// it: a key is found only if a transaction ran again after it had committed.
var Fresh = Workload{
	Name:   "fresh",
	schema: "CREATE TABLE requests (tenant int, key text, client int NOT NULL, PRIMARY KEY (tenant, key))",
	broken: "SELECT count(*) - count(DISTINCT key) FROM requests",
	next: func(g *Generator) Txn {
		const tenant = 1
		client := g.options.Client
		key := fmt.Sprintf("%012d-%d", g.made, client)
		return func(ctx context.Context, q Querier) error {
			found, err := q.Int(ctx, "SELECT count(*) FROM requests WHERE tenant = $1 AND key = $2", tenant, key)
			if err != nil {
				return err
			}
			if found > 0 {
				return witness(ctx, q, true, client)
			}
			return q.Exec(ctx, "INSERT INTO requests VALUES ($1, $2, $3)", tenant, key, client)
		}
	},
}
