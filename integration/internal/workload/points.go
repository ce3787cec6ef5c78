package workload

import (
	"context"
	"fmt"
)

const points = 20_000

// Points reads one row by its primary key, outside any transaction. Nothing breaks it.
var Points = Workload{
	Name: "points",
	schema: fmt.Sprintf(`
		CREATE TABLE points (id int PRIMARY KEY, value bigint NOT NULL);
		INSERT INTO points SELECT n, n FROM generate_series(1, %d) n;
		ANALYZE points`, points),
	broken: "SELECT count(*) FROM points WHERE value <> id",
	next: func(g *Generator) Txn {
		id := g.upTo(points)
		g.Lone = true
		return func(ctx context.Context, q Querier) error {
			value, err := q.Int(ctx, "SELECT value FROM points WHERE id = $1", id)
			if err != nil {
				return err
			}
			return witness(ctx, q, value != int64(id), id)
		}
	},
}
