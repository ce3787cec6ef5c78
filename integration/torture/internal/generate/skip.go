package generate

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/unskew/unskew/integration/internal/schedule"
)

const (
	skipping = " SKIP LOCKED"
	// anyRows is where a serial run puts the ids that a claim returned.
	anyRows = " ORDER BY y.id LIMIT 1"
)

func (w *writer) skipLocked() schedule.Step {
	return w.ask(func() string {
		x, y := w.plain("x"), w.plain("y")
		list := w.shown(y)
		if w.chance(25) {
			list += fmt.Sprintf(", (SELECT sum(x.n) FROM %v WHERE %s)", x, w.rows(x))
		}
		return fmt.Sprintf("SELECT %s FROM %v WHERE (%s)%s%s%s", list, y, w.rows(y), pick(w.dice, "", anyRows), w.strength(), skipping)
	})
}

// claim takes a job from a queue. Only its rows tell which, so it must not run where
// a transaction can commit without having seen them: in a savepoint of its own, or bare.
func (w *writer) claim() schedule.Step {
	return w.ask(func() string {
		jobs := fmt.Sprintf("SELECT y.id FROM %s AS y WHERE (y.n < %s)%s FOR UPDATE%s", w.focus.name, w.value("n"), anyRows, skipping)
		if w.chance(50) {
			return fmt.Sprintf("WITH job AS (%s) UPDATE %s AS x SET n = x.n + 1 FROM job WHERE x.id = job.id RETURNING x.id, x.n", jobs, w.focus.name)
		}
		return fmt.Sprintf("UPDATE %s AS x SET n = x.n + 1 WHERE x.id = (%s) RETURNING x.id, x.n", w.focus.name, jobs)
	})
}

// Vouching returns a session for the serial run of a transaction that gave these answers.
// A query with SKIP LOCKED vouches only for the rows that it returned, so it may have
// returned any of those that match.
func Vouching(session schedule.Session, txn schedule.Txn, answers []schedule.Reply) schedule.Session {
	v := &vouching{Session: session}
	for i, answer := range answers {
		// A step that met a conflict has no rows at all, and serial runs leave it out.
		if sql := txn.Steps[i].SQL; strings.Contains(sql, skipping) && answer.Rows != nil {
			v.seen = append(v.seen, answer)
		}
	}
	return v
}

type vouching struct {
	schedule.Session
	seen []schedule.Reply
}

func (v *vouching) Do(ctx context.Context, r schedule.Request) schedule.Reply {
	if len(v.seen) == 0 || !strings.Contains(r.SQL, skipping) {
		return v.Session.Do(ctx, r)
	}
	seen := v.seen[0]
	v.seen = v.seen[1:]
	if !strings.HasPrefix(r.SQL, "SELECT") {
		ids := "NULL"
		for _, row := range seen.Rows {
			ids += ", " + row[0]
		}
		r.SQL = strings.Replace(r.SQL, anyRows, " AND y.id IN ("+ids+")"+anyRows, 1)
		return v.Session.Do(ctx, r)
	}
	r.SQL = strings.Replace(r.SQL, anyRows, "", 1)
	all := v.Session.Do(ctx, r)
	left := slices.Clone(all.Rows)
	for _, row := range seen.Rows {
		at := slices.IndexFunc(left, func(other []string) bool { return slices.Equal(row, other) })
		if at < 0 {
			return all
		}
		left = slices.Delete(left, at, at+1)
	}
	return seen
}
