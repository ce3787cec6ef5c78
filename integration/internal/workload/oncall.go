package workload

import (
	"context"
	"fmt"
)

const (
	shifts          = 8
	doctorsPerShift = 3
)

// OnCall takes a doctor off call if the shift has another, and otherwise puts the
// doctor on call. Every shift always has somebody on call.
var OnCall = Workload{
	Name: "oncall",
	schema: fmt.Sprintf(`
		CREATE TABLE doctors (shift int, doctor int, on_call bool NOT NULL, PRIMARY KEY (shift, doctor));
		INSERT INTO doctors SELECT s, d, true FROM generate_series(1, %d) s, generate_series(1, %d) d;
		ANALYZE doctors`, shifts, doctorsPerShift),
	broken: "SELECT count(*) FROM (SELECT FROM doctors GROUP BY shift HAVING NOT bool_or(on_call)) uncovered",
	next: func(g *Generator) Txn {
		shift, doctor := g.upTo(shifts), g.upTo(doctorsPerShift)
		g.Keys = append(g.Keys, shift)
		count := "SELECT count(*) FROM doctors WHERE shift = $1 AND on_call"
		if g.options.ForUpdate {
			count = "SELECT count(*) FILTER (WHERE on_call) FROM (SELECT on_call FROM doctors WHERE shift = $1 ORDER BY doctor FOR UPDATE) locked"
		}
		return func(ctx context.Context, q Querier) error {
			onCall, err := q.Int(ctx, count, shift)
			if err != nil {
				return err
			}
			if err := witness(ctx, q, onCall == 0, shift); err != nil {
				return err
			}
			return q.Exec(ctx, "UPDATE doctors SET on_call = $3 WHERE shift = $1 AND doctor = $2", shift, doctor, onCall < 2)
		}
	},
}
