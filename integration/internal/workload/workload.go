// Package workload holds the loads that tests and benchmarks run. Their evidence
// is kept in the database, so an invariant can be checked after any number of
// processes ran the load, or died running it.
package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
)

// Txn is the body of one transaction. Its choices are already made, so running it
// again after a conflict asks for the same thing.
type Txn func(ctx context.Context, q Querier) error

// Workload is a schema, the transactions to run on it and what they preserve.
type Workload struct {
	Name string

	schema string
	next   func(*Generator) Txn
	broken string // counts the breaches of the invariant in the data as it stands
}

// All returns every workload.
func All() []Workload {
	return []Workload{Points, Shop, Uniform, Hot, Fresh, Ledger, TPCB, OnCall, TPCC}
}

// ByName finds a workload.
func ByName(name string) (Workload, error) {
	var names []string
	for _, w := range All() {
		if w.Name == name {
			return w, nil
		}
		names = append(names, w.Name)
	}
	return Workload{}, fmt.Errorf("no workload is named %q; choose from %v", name, names)
}

// Setup creates and fills the tables in an empty database.
func (w Workload) Setup(ctx context.Context, q Querier) error {
	return q.Exec(ctx, "CREATE TABLE breaches (subject bigint NOT NULL);"+w.schema)
}

// Broken counts the breaches of the invariant: those that committed transactions
// came across, and those in the data now.
func (w Workload) Broken(ctx context.Context, q Querier) (int64, error) {
	return q.Int(ctx, "SELECT ((SELECT count(*) FROM breaches) + ("+w.broken+"))::bigint")
}

// witness records a breach, since later transactions may repair the data.
func witness(ctx context.Context, q Querier, breached bool, subject int) error {
	if !breached {
		return nil
	}
	return q.Exec(ctx, "INSERT INTO breaches VALUES ($1)", subject)
}

// Options says which transactions a generator makes.
type Options struct {
	Seed uint64
	// Client must differ between all generators on one database, across processes.
	Client int
	// ForUpdate adds the row locks that make the load correct at READ COMMITTED.
	// Fresh and TPCB need none.
	ForUpdate bool
}

// Generator makes one client's transactions. It is not safe for concurrent use.
type Generator struct {
	options Options
	next    func(*Generator) Txn
	random  *rand.Rand
	made    int
	// Lone is set if the last transaction is one statement, which needs no BEGIN.
	Lone bool
	// Keys stand for the rows that it contends for, if it writes.
	Keys []int
}

// Generator returns a generator; the same options give the same transactions.
func (w Workload) Generator(options Options) *Generator {
	return &Generator{options: options, next: w.next, random: rand.New(rand.NewPCG(options.Seed, uint64(options.Client)))}
}

// Next returns the client's next transaction.
func (g *Generator) Next() Txn {
	g.made, g.Lone, g.Keys = g.made+1, false, g.Keys[:0]
	return g.next(g)
}

// upTo picks from 1 to n.
func (g *Generator) upTo(n int) int { return 1 + g.random.IntN(n) }
