// Package schedule interleaves a few transactions, and judges each run by playing the
// ones that committed again, one at a time, on plain PostgreSQL.
//
// A [Stage] does so for every interleaving of a written [Case]. A caller with schemas
// and orders of its own uses [PlayInOrder] or [PlayAtOnce], and then [Run.Explained].
package schedule

import (
	"fmt"
	"slices"
)

// Case is a schema, its rows and the transactions to interleave on them.
type Case struct {
	Name   string
	Schema string // run once
	Seed   string // run on emptied tables before each interleaving
	Txns   []Txn
	// Restore puts back the definitions that the transactions change. It runs
	// before each interleaving, through the client, which thus knows of it at once.
	Restore string
	// Definitions is a query for one text that is added to the final state.
	Definitions string

	// Since is the first major version of the server that accepts the case's SQL.
	Since int
	// AnomalyUntil, if set, is the last major version on which the anomaly exists.
	AnomalyUntil int
	// MayRefuse lists the SQLSTATEs with which a transaction may be turned away.
	MayRefuse []string
	// Essential lists interleavings that even a test which samples cases should run.
	Essential [][]int
	// Telling lists interleavings for a shortened case to keep. Sampling may still pass the case over.
	Telling [][]int

	// Baseline is where the anomaly shows without unskew.
	Baseline Baseline
	// MustCommit forbids every error. Such a case has no anomaly.
	MustCommit bool
	// IndexedKey marks a MustCommit case whose transactions do not conflict at
	// all and read only by equality on an indexed key.
	IndexedKey bool
	// BeyondNative marks an anomaly that PostgreSQL's SERIALIZABLE can allow too.
	BeyondNative bool
	// AltersTables marks a case whose transactions run TRUNCATE or DDL.
	AltersTables bool

	// Unstable names the columns left out of the final state: clocks and sequences.
	Unstable []string
	// Migration, if set, changes the schema under clients that have already run
	// the transactions once.
	Migration *Migration

	shortened bool
}

// Shortened returns the case with only its essential and telling interleavings, or else one in three.
func (c Case) Shortened() Case { c.shortened = true; return c }

func (c Case) allowsRefusal(failure Reply) bool { return slices.Contains(c.MayRefuse, failure.Code) }

// Migration is a schema change made before the interleavings start.
type Migration struct {
	Up, Down string
	// Elsewhere sends Up on a plain connection, not through the client under test.
	Elsewhere bool
}

// Baseline is a way to run transactions without unskew.
type Baseline int

const (
	RepeatableRead Baseline = iota
	ReadCommitted
	// NoIsolation commits each statement at once. PostgreSQL has no level that
	// allows dirty reads or dirty writes.
	NoIsolation
	// StaleSnapshots takes each snapshot before any transaction starts, as a
	// lagging replica would. One PostgreSQL server never does.
	StaleSnapshots
)

func (b Baseline) String() string {
	return [...]string{"REPEATABLE READ", "READ COMMITTED", "no isolation", "stale snapshots"}[b]
}

// Txn is one transaction. It has a connection to itself.
type Txn struct {
	Session []string // run once, when the connection opens
	Steps   []Step
	Options TxOptions
	// Bare sends the steps and nothing else: they are one autocommit statement,
	// or hold their own BEGIN and COMMIT.
	Bare bool
	// RollsBack ends the transaction with ROLLBACK.
	RollsBack bool
}

// Step is one statement of a transaction.
type Step struct {
	Op   Op
	SQL  string
	Args []any // what NewArg takes, or an Answer

	savepoint savepoint
	glued     bool
	unordered bool
	skipped   bool
	when      *condition
}

// savepoint says whether a step runs in one, and how that ends.
type savepoint uint8

const (
	noSavepoint savepoint = iota
	caught
	tried
	undone
)

// Answer, as an argument, stands for the first value that the step with this
// index returned.
type Answer int

type condition struct {
	step  Answer
	value string
}

// Query is a step whose answer is its rows. They are compared in order.
func Query(sql string, args ...any) Step { return Step{Op: OpQuery, SQL: sql, Args: args} }

// Exec is a step whose answer is its row count.
func Exec(sql string, args ...any) Step { return Step{Op: OpExec, SQL: sql, Args: args} }

// Caught runs the step in a savepoint. An error other than a conflict becomes its
// answer, and the transaction goes on.
func (s Step) Caught() Step { s.savepoint = caught; return s }

// Tried is Caught for every error, and releases its savepoint if there is none. After
// a conflict the step has had no effect and told nothing, so serial runs leave it out.
func (s Step) Tried() Step { s.savepoint = tried; return s }

// Undone is Tried with a savepoint that is always rolled back.
func (s Step) Undone() Step { s.savepoint = undone; return s }

// Unordered has the step's rows compared in any order, and its errors by class.
func (s Step) Unordered() Step { s.unordered = true; return s }

// Glued runs the next step straight after this one. It is for statements such as
// SET and SAVEPOINT, whose place in an interleaving makes no difference.
func (s Step) Glued() Step { s.glued = true; return s }

// If skips the step unless an earlier one answered with value.
func (s Step) If(step Answer, value string) Step { s.when = &condition{step, value}; return s }

// Turns counts the places that the transaction has in an interleaving.
func (t Txn) Turns() int { return len(t.turns()) }

// turns splits the transaction into the units that are interleaved.
func (t Txn) turns() [][]Step {
	steps := t.Steps
	if !t.Bare {
		end := Step{Op: OpCommit}
		if t.RollsBack {
			end.Op = OpRollback
		}
		steps = append(append([]Step{{Op: OpBegin, glued: true}}, steps...), end)
	}
	var turns [][]Step
	from := 0
	for i, step := range steps {
		if !step.glued || i == len(steps)-1 {
			turns = append(turns, steps[from:i+1])
			from = i + 1
		}
	}
	return turns
}

// Interleavings lists every order of the transactions' turns, each as a sequence
// of indexes into Txns. The first is serial, unless the case is shortened.
func (c Case) Interleavings() [][]int {
	if !c.shortened {
		return c.allInterleavings()
	} else if chosen := slices.Concat(c.Essential, c.Telling); len(chosen) > 0 {
		return chosen
	}
	var some [][]int
	for three := range slices.Chunk(c.allInterleavings(), 3) {
		some = append(some, three[len(three)/2])
	}
	return some
}

func (c Case) allInterleavings() [][]int {
	left := make([]int, len(c.Txns))
	total := 0
	for i, txn := range c.Txns {
		left[i] = txn.Turns()
		total += left[i]
	}
	var all [][]int
	var extend func(prefix []int)
	extend = func(prefix []int) {
		if len(prefix) == total {
			all = append(all, prefix)
		}
		for i := range left {
			if left[i] > 0 {
				left[i]--
				extend(append(prefix[:len(prefix):len(prefix)], i))
				left[i]++
			}
		}
	}
	extend(nil)
	return all
}

func txnName(i int) string { return fmt.Sprintf("%c", 'A'+i) }
