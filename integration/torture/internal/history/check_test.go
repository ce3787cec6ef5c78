package history

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const x, y, z = 1, 2, 3

func read(key int64, list ...int64) Op { return Op{Key: key, List: list} }
func add(key, element int64) Op        { return Op{Key: key, Element: element} }

// txn overlaps every other, unless it is moved with during.
func txn(ops ...Op) Txn { return Txn{End: 100, Outcome: Committed, Ops: ops} }

func (t Txn) during(start, end int64) Txn { t.Start, t.End = start, end; return t }
func (t Txn) ending(o Outcome) Txn        { t.Outcome = o; return t }

func TestEachAnomalyIsNamedWithItsFewestTransactions(t *testing.T) {
	for _, c := range []struct {
		name, kind string
		size       int
		txns       []Txn
	}{
		{"dirty write", "G0", 2, []Txn{txn(add(x, 1), add(y, 1)), txn(add(x, 2), add(y, 2)), txn(read(x, 1, 2), read(y, 2, 1))}},
		{"aborted read", "G1a", 2, []Txn{txn(add(x, 1)).ending(Aborted), txn(read(x, 1))}},
		{"intermediate read", "G1b", 2, []Txn{txn(add(x, 1), add(x, 2)), txn(read(x, 1))}},
		{"circular flow", "G1c", 2, []Txn{txn(add(x, 1), read(y, 2)), txn(add(y, 2), read(x, 1))}},
		{"read skew", "G-single", 2, []Txn{txn(read(x), read(y, 1)), txn(add(x, 1), add(y, 1))}},
		{"non-repeatable read", "G-single", 2, []Txn{txn(read(x), read(x, 1)), txn(add(x, 1))}},
		{"lost update", "G-single", 2, []Txn{txn(read(x), add(x, 1)), txn(read(x), add(x, 2)), txn(read(x, 1, 2))}},
		{"write skew that nobody reads", "G2", 2, []Txn{txn(read(x), add(y, 1)), txn(read(y), add(x, 2))}},
		{"read-only anomaly", "G2", 3, []Txn{txn(read(x), add(y, 1)), txn(add(x, 2)), txn(read(x, 2), read(y))}},
		{"stale read", "G-single with real time", 2, []Txn{txn(add(x, 1)).during(0, 1), txn(add(z, 1)).during(2, 3), txn(read(x)).during(4, 5)}},
		{"immortal write", "G0 with real time", 2, []Txn{txn(add(x, 1)).during(0, 1), txn(add(x, 2)).during(2, 3), txn(read(x, 2, 1))}},
		{"causal reverse", "G-single with real time", 3, []Txn{txn(add(x, 1)).during(1, 2), txn(add(y, 2)).during(3, 4), txn(read(x), read(y, 2))}},
		{"unknown commit that was seen", "G2", 2, []Txn{txn(read(x), add(y, 1)).ending(Unknown), txn(read(y), add(x, 2)), txn(read(y, 1))}},
		{"unknown commit seen in part", "G-single", 2, []Txn{txn(add(x, 1), add(y, 1)).ending(Unknown), txn(read(x, 1), read(y))}},
		{"doubtful append seen in part", "G-single", 2, []Txn{txn(Op{Key: x, Element: 1, Doubtful: true}, add(y, 1)).ending(Unknown), txn(read(x, 1), read(y))}},
		{"fork", "two reads disagree on the order of writes", 2, []Txn{txn(add(x, 1)), txn(add(x, 2)), txn(read(x, 1)), txn(read(x, 2))}},
		{"rerun commit", "a write was applied twice", 2, []Txn{txn(add(x, 1)).ending(Unknown), txn(read(x, 1, 1))}},
		{"garbage", "a read shows an element that nobody wrote", 1, []Txn{txn(read(x, 9))}},
		{"own write missing", "a read disagrees with its own transaction's writes", 1, []Txn{txn(add(x, 1), read(x))}},
		{"own write too early", "a read disagrees with its own transaction's writes", 1, []Txn{txn(read(x, 1), add(x, 1))}},
	} {
		if got := Check(c.txns); len(got) != 1 || got[0].Kind != c.kind || len(got[0].Txns) != c.size {
			t.Errorf("%s: got %v, want %s among %d transactions", c.name, got, c.kind, c.size)
		}
	}
}

func TestValidHistoriesPass(t *testing.T) {
	for name, txns := range map[string][]Txn{
		"empty":                       nil,
		"own writes":                  {txn(read(x), add(x, 1), read(x, 1), add(x, 2)), txn(read(x, 1, 2))},
		"a lone rw edge":              {txn(read(x), add(y, 1)), txn(add(x, 2)).during(1, 2)},
		"touching intervals":          {txn(add(x, 1)).during(0, 1), txn(read(x)).during(1, 2)},
		"skew with one side aborted":  {txn(read(x), add(y, 1)).ending(Aborted), txn(read(y), add(x, 2))},
		"unknown commit never seen":   {txn(read(x), add(y, 1)).ending(Unknown), txn(read(y), add(x, 2))},
		"an append that found no row": {txn(add(x, 1), Op{Key: y, Element: 1, Doubtful: true}).ending(Unknown), txn(read(x, 1), read(y))},
		"unknown commit lands late":   {txn(add(x, 1)).during(0, 1).ending(Unknown), txn(read(x)).during(2, 3), txn(read(x, 1)).during(4, 5)},
	} {
		if got := Check(txns); len(got) > 0 {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestASerialRunPassesUntilOneReadIsMadeStale(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	lists := map[int64][]int64{}
	var txns []Txn
	for now := int64(1); now <= 500; now++ {
		from, to := random.Int64N(20), random.Int64N(20)
		ops := []Op{read(from, slices.Clone(lists[from])...), add(to, now)}
		txns = append(txns, txn(ops...).during(now-random.Int64N(9), now+random.Int64N(9)))
		lists[to] = append(lists[to], now)
	}
	if got := Check(txns); len(got) > 0 {
		t.Fatalf("got %v", got)
	}
	txns[len(txns)-1].Ops[0].List = nil
	if len(Check(txns)) == 0 {
		t.Error("the stale read passed")
	}
}
