package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/retry"
)

var repeatableRead = &sql.TxOptions{Isolation: sql.LevelRepeatableRead}

// outcome is what came of playing a scenario.
type outcome struct {
	cells       []string            // what each step returned in the interleaving
	retried     []string            // the transactions that lost a conflict and ran again
	answers     map[string][]string // what each transaction saw in the run that committed
	state       string
	serialOrder []string // a one-at-a-time order with the same answers and state; nil if there is none
}

// actor is one run of a transaction.
type actor struct {
	tx       *sql.Tx
	lastRead string
	answers  []string
}

// do runs a step and describes its result.
func (a *actor) do(ctx context.Context, st step) (string, error) {
	if st.sql == commit {
		return "committed", a.tx.Commit()
	}
	if strings.HasPrefix(st.sql, "SELECT") {
		err := a.tx.QueryRowContext(ctx, st.sql).Scan(&a.lastRead)
		a.answers = append(a.answers, a.lastRead)
		return a.lastRead, err
	}
	var args []any
	if strings.Contains(st.sql, "$1") {
		args = append(args, a.lastRead)
	}
	result, err := a.tx.ExecContext(ctx, st.sql, args...)
	if err != nil {
		return "", err
	}
	rows, err := result.RowsAffected()
	answer := fmt.Sprintf("rows written: %d", rows)
	a.answers = append(a.answers, answer)
	return answer, err
}

// playAndJudge plays the scenario on db, then looks on scratch for a serial order
// that explains the outcome.
func (s scenario) playAndJudge(ctx context.Context, db, scratch *sql.DB) (*outcome, error) {
	played, err := s.play(ctx, db)
	if err != nil {
		return nil, err
	}
	for _, order := range permutations(slices.Sorted(maps.Keys(played.answers))) {
		if _, err := scratch.ExecContext(ctx, s.setup); err != nil {
			return nil, err
		}
		serial := &outcome{answers: map[string][]string{}}
		if err := s.finish(ctx, scratch, order, serial); err != nil {
			return nil, err
		}
		if serial.state == played.state && maps.EqualFunc(serial.answers, played.answers, slices.Equal) {
			played.serialOrder = order
			break
		}
	}
	return played, nil
}

// play runs the steps in their interleaving, then the losers again.
func (s scenario) play(ctx context.Context, db *sql.DB) (*outcome, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel() // rolls back whatever an error leaves open
	if _, err := db.ExecContext(ctx, s.setup); err != nil {
		return nil, err
	}
	o := &outcome{answers: map[string][]string{}}
	actors := map[string]*actor{}
	for _, st := range s.steps {
		if slices.Contains(o.retried, st.who) {
			o.cells = append(o.cells, "-")
			continue
		}
		a := actors[st.who]
		if a == nil {
			tx, err := db.BeginTx(ctx, repeatableRead)
			if err != nil {
				return nil, err
			}
			a = &actor{tx: tx}
			actors[st.who] = a
		}
		cell, err := a.do(ctx, st)
		var pgErr *pgconn.PgError
		if retry.IsRetryable(err) && errors.As(err, &pgErr) {
			_ = a.tx.Rollback() // a refused COMMIT has already rolled back
			cell = "REFUSED (" + pgErr.Code + ")"
			o.retried = append(o.retried, st.who)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %s: %w", st.who, st.label, err)
		}
		o.cells = append(o.cells, cell)
		o.answers[st.who] = a.answers
	}
	return o, s.finish(ctx, db, o.retried, o)
}

// finish runs whole transactions one at a time, and notes their answers and the
// final state in o.
func (s scenario) finish(ctx context.Context, db *sql.DB, order []string, o *outcome) error {
	for _, who := range order {
		answers, err := retry.Value(ctx, db, repeatableRead, func(tx *sql.Tx) ([]string, error) {
			a := &actor{tx: tx}
			for _, st := range s.steps {
				if st.who != who || st.sql == commit {
					continue
				}
				if _, err := a.do(ctx, st); err != nil {
					return nil, err
				}
			}
			return a.answers, nil
		})
		if err != nil {
			return fmt.Errorf("run %s alone: %w", who, err)
		}
		o.answers[who] = answers
	}
	return db.QueryRowContext(ctx, s.state).Scan(&o.state)
}

func permutations(names []string) [][]string {
	if len(names) <= 1 {
		return [][]string{names}
	}
	var all [][]string
	for i, first := range names {
		for _, rest := range permutations(slices.Concat(names[:i], names[i+1:])) {
			all = append(all, append([]string{first}, rest...))
		}
	}
	return all
}
