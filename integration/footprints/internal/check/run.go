package check

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/footprints/internal/predict"
)

// outcome is what one run of a script said and did.
type outcome struct {
	// answers has one for each statement, and a last one for the deferred triggers.
	answers        []string
	removed, added []row
	// replaced holds the rows with a standing update or delete, even one that changed nothing.
	replaced         map[string]bool
	scanned, written []*table
}

const (
	failed        = "ERROR "
	timedOut      = failed + "57014"
	stepSavepoint = "checker_step"
)

func (o *outcome) commits() bool { return !strings.HasPrefix(o.answers[len(o.answers)-1], failed) }

func (o *outcome) effects() string {
	var lines []string
	for _, r := range o.removed {
		lines = append(lines, "-"+r.String())
	}
	for _, r := range o.added {
		lines = append(lines, "+"+r.String())
	}
	slices.Sort(lines)
	return strings.Join(lines, " ")
}

// difference describes the first way in which changed differs from o, or is "".
func (o *outcome) difference(changed *outcome) string {
	const format = "%s without the change: %.300s\n%[1]s with the change:    %.300[3]s"
	for i, answer := range o.answers {
		if answer != changed.answers[i] {
			return fmt.Sprintf(format, fmt.Sprint("statement ", i+1), answer, changed.answers[i])
		}
	}
	if o.effects() != changed.effects() {
		return fmt.Sprintf(format, "effects", o.effects(), changed.effects())
	}
	return ""
}

// run makes the changes, runs the script and rolls all back. It fills tx, unless that is nil.
func (s *Session) run(ctx context.Context, script []string, changes []Change, tx *predict.Transaction) (*outcome, error) {
	o, before, after, err := s.observe(ctx, script, changes, tx)
	if err != nil {
		return nil, err
	}
	for _, t := range o.written {
		if before[t] == nil {
			if before[t], err = s.committed(ctx, t); err != nil {
				return nil, err
			}
		}
		o.removed = append(o.removed, without(before[t], after[t])...)
		o.added = append(o.added, without(after[t], before[t])...)
		for _, r := range before[t] {
			if !slices.ContainsFunc(after[t], func(kept row) bool { return kept.ctid == r.ctid && kept.text == r.text }) {
				o.replaced[r.String()] = true
			}
		}
	}
	return o, nil
}

// observe returns the changed tables as the script found them, and the written ones as it left them.
func (s *Session) observe(ctx context.Context, script []string, changes []Change, tx *predict.Transaction) (o *outcome, before, after map[*table][]row, err error) {
	defer s.rollBack(ctx, &err)
	o, before, after = &outcome{replaced: map[string]bool{}}, map[*table][]row{}, map[*table][]row{}
	start, err := s.exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ;"+batchSQL(changes)+s.resetSequences+s.countersSQL)
	if err != nil {
		return nil, nil, nil, err
	}
	for _, c := range changes {
		if c.table != nil && before[c.table] == nil {
			if before[c.table], err = s.read(ctx, c.table); err != nil {
				return nil, nil, nil, err
			}
		}
	}
	if o.answers, err = s.play(ctx, script, tx); err != nil {
		return nil, nil, nil, err
	}
	end, err := s.exec(ctx, "RESET ROLE;"+s.resetSequences+s.countersSQL)
	if err != nil {
		return nil, nil, nil, err
	}
	for i, t := range s.tables {
		moved := func(counter int) bool { return !bytes.Equal(start.Rows[i][counter], end.Rows[i][counter]) }
		if moved(0) {
			o.scanned = append(o.scanned, t)
		}
		if moved(1) || moved(2) {
			o.written = append(o.written, t)
			if after[t], err = s.read(ctx, t); err != nil {
				return nil, nil, nil, err
			}
		}
	}
	return o, before, after, nil
}

func (s *Session) play(ctx context.Context, script []string, tx *predict.Transaction) (answers []string, err error) {
	var savepoints savepoints
	for _, sql := range script {
		answer := ""
		if isControl, valid := savepoints.follow(sql, tx); !isControl {
			answer, err = s.step(ctx, sql, tx)
		} else if valid {
			_, err = s.exec(ctx, sql)
		}
		if err != nil {
			return nil, err
		}
		answers = append(answers, answer)
	}
	// This stands for COMMIT, so it adds nothing to the footprint.
	answer, err := s.step(ctx, "SET CONSTRAINTS ALL IMMEDIATE", nil)
	return append(answers, answer), err
}

// step runs one statement inside a savepoint, and returns its answer or its error.
func (s *Session) step(ctx context.Context, sql string, tx *predict.Transaction) (string, error) {
	planned := &predict.Step{SQL: sql}
	if tx != nil {
		var err error
		if planned, err = tx.Plan(ctx, sql); err != nil {
			return "", err
		}
		tx.Save(stepSavepoint)
		defer tx.Release(stepSavepoint)
	}
	// The savepoint goes first by itself, or a syntax error would stop it too.
	if _, err := s.exec(ctx, "SAVEPOINT "+stepSavepoint); err != nil {
		return "", err
	}
	var results []*pgconn.Result
	var err error
	if tx != nil {
		err = tx.Ask(ctx, planned)
	}
	if err == nil {
		results, err = s.pg.Exec(ctx, planned.SQL+"\n;RELEASE "+stepSavepoint).ReadAll()
	}
	if err == nil {
		if tx != nil {
			tx.Record(planned, results[0])
		}
		return answerOf(results[0], planned.Hidden()), nil
	}
	rejection := Rejection(err)
	if rejection == nil {
		return "", fmt.Errorf("%s: %w", planned.SQL, err)
	}
	if tx != nil {
		tx.Record(planned, nil)
		tx.RollBackTo(stepSavepoint)
	}
	_, err = s.exec(ctx, "ROLLBACK TO "+stepSavepoint+"; RELEASE "+stepSavepoint)
	return fmt.Sprint(failed, rejection.Code, " ", rejection.Message, " ", rejection.Detail), err
}

// answerOf prints a result without its hidden fields, and whatever the order of its rows.
func answerOf(result *pgconn.Result, hidden int) string {
	var rows []string
	for _, r := range result.Rows {
		var fields []string
		for _, field := range r[:len(r)-hidden] {
			fields = append(fields, literal(field))
		}
		if len(fields) > 0 {
			rows = append(rows, "("+strings.Join(fields, ",")+")")
		}
	}
	slices.Sort(rows)
	return result.CommandTag.String() + " " + strings.Join(rows, " ")
}

// savepoints are those that a script has open.
type savepoints []string

// follow takes in SAVEPOINT x, RELEASE x and ROLLBACK TO x. The last two are not
// valid once shrinking has removed the first.
func (open *savepoints) follow(sql string, tx *predict.Transaction) (isControl, valid bool) {
	if tx == nil {
		tx = new(predict.Transaction)
	}
	cut := strings.LastIndexByte(sql, ' ')
	command, name := sql[:max(cut, 0)], sql[cut+1:]
	i := len(*open) - 1
	for i >= 0 && (*open)[i] != name {
		i--
	}
	switch {
	case command == "SAVEPOINT":
		*open = append(*open, name)
		tx.Save(name)
	case command == "RELEASE" && i >= 0:
		*open = (*open)[:i]
		tx.Release(name)
	case command == "ROLLBACK TO" && i >= 0:
		*open = (*open)[:i+1]
		tx.RollBackTo(name)
	default:
		return command == "RELEASE" || command == "ROLLBACK TO", false
	}
	return true, true
}
