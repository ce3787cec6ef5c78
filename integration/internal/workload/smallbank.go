package workload

import (
	"context"
	"fmt"
)

const (
	customers    = 20_000
	hotCustomers = 10
)

// Uniform is SmallBank's five programs, with withdrawals limited to what the
// customer's two accounts hold together. No customer's total is ever negative,
// and each balance is the sum of its changes.
var Uniform = smallBank("uniform", 0)

// Hot is Uniform with nine picks in ten falling on ten customers.
var Hot = smallBank("hot", 0.9)

func smallBank(name string, hotShare float64) Workload {
	return Workload{
		Name: name,
		schema: fmt.Sprintf(`
			CREATE TABLE savings (customer int PRIMARY KEY, balance bigint NOT NULL, changes bigint NOT NULL);
			CREATE TABLE checking (LIKE savings INCLUDING ALL);
			INSERT INTO savings SELECT n, 100, 100 FROM generate_series(1, %d) n;
			INSERT INTO checking TABLE savings;
			ANALYZE savings, checking`, customers),
		broken: `SELECT count(*) FROM savings s JOIN checking c USING (customer)
			WHERE s.balance + c.balance < 0 OR s.balance <> s.changes OR c.balance <> c.changes`,
		next: func(g *Generator) Txn {
			pick := func() int {
				if g.random.Float64() < hotShare {
					return g.upTo(hotCustomers)
				}
				return g.upTo(customers)
			}
			b := bank{forUpdate: g.options.ForUpdate}
			customer, amount := pick(), int64(g.upTo(100))
			g.Keys = append(g.Keys, customer)
			switch g.upTo(5) {
			case 1:
				g.Keys = g.Keys[:0]
				return b.balance(customer)
			case 2:
				return b.depositChecking(customer, amount)
			case 3:
				return b.transact(savings, customer, int64(g.upTo(150)-100))
			case 4:
				return b.transact(checking, customer, -amount) // WriteCheck
			}
			other := pick()
			for other == customer {
				other = pick()
			}
			g.Keys = append(g.Keys, other)
			return b.amalgamate(customer, other)
		},
	}
}

// account indexes a customer's balances.
type account int

const (
	savings account = iota
	checking
)

var accountSQL = [...]struct{ read, lock, write string }{
	savings: {
		"SELECT balance FROM savings WHERE customer = $1",
		"SELECT balance FROM savings WHERE customer = $1 FOR UPDATE",
		"UPDATE savings SET balance = $2, changes = changes + $3 WHERE customer = $1",
	},
	checking: {
		"SELECT balance FROM checking WHERE customer = $1",
		"SELECT balance FROM checking WHERE customer = $1 FOR UPDATE",
		"UPDATE checking SET balance = $2, changes = changes + $3 WHERE customer = $1",
	},
}

// bank's programs lock in one order, by customer and then by account, so that the
// FOR UPDATE variant never deadlocks.
type bank struct{ forUpdate bool }

func (b bank) read(ctx context.Context, q Querier, a account, customer int) (int64, error) {
	if b.forUpdate {
		return q.Int(ctx, accountSQL[a].lock, customer)
	}
	return q.Int(ctx, accountSQL[a].read, customer)
}

func (b bank) readBoth(ctx context.Context, q Querier, customer int) (balances [2]int64, err error) {
	for a := range balances {
		if balances[a], err = b.read(ctx, q, account(a), customer); err != nil {
			return balances, err
		}
	}
	return balances, witness(ctx, q, balances[savings]+balances[checking] < 0, customer)
}

func (bank) change(ctx context.Context, q Querier, a account, customer int, from, by int64) error {
	return q.Exec(ctx, accountSQL[a].write, customer, from+by, by)
}

func (b bank) balance(customer int) Txn {
	return func(ctx context.Context, q Querier) error {
		_, err := b.readBoth(ctx, q, customer)
		return err
	}
}

func (b bank) depositChecking(customer int, amount int64) Txn {
	return func(ctx context.Context, q Querier) error {
		balance, err := b.read(ctx, q, checking, customer)
		if err != nil {
			return err
		}
		return b.change(ctx, q, checking, customer, balance, amount)
	}
}

func (b bank) transact(a account, customer int, amount int64) Txn {
	return func(ctx context.Context, q Querier) error {
		balances, err := b.readBoth(ctx, q, customer)
		if err != nil {
			return err
		}
		return b.change(ctx, q, a, customer, balances[a], max(amount, -balances[savings]-balances[checking]))
	}
}

func (b bank) amalgamate(from, to int) Txn {
	return func(ctx context.Context, q Querier) (err error) {
		var target int64
		targetFirst := b.forUpdate && to < from
		if targetFirst {
			if target, err = b.read(ctx, q, checking, to); err != nil {
				return err
			}
		}
		balances, err := b.readBoth(ctx, q, from)
		if err != nil {
			return err
		}
		if !targetFirst {
			if target, err = b.read(ctx, q, checking, to); err != nil {
				return err
			}
		}
		for a, balance := range balances {
			if err := b.change(ctx, q, account(a), from, balance, -balance); err != nil {
				return err
			}
		}
		return b.change(ctx, q, checking, to, target, balances[savings]+balances[checking])
	}
}
