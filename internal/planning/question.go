package planning

import (
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/txn"
)

// Prepare decides what the server is to tell of c's next execution, beyond its answer.
func (p *Planner) Prepare(c *replay.Command, mode presence.Mode) {
	if c.Questions, c.Answers = (stmt.Questions{}), nil; c.Plan == nil || c.Basis == nil {
		return
	}
	need := stmt.IfContended
	switch tx := p.tx; {
	case p.Audits:
		need = stmt.Always
	case mode == presence.Locking && (c.Traits.Has(stmt.Writes|stmt.ExplicitLocks) || tx.TellsLocks):
		need = stmt.Always // a wide footprint would lock a whole table
	case mode != presence.Process && c.Traits.Has(stmt.Writes):
		need = stmt.Guarded
	case tx.Modes.ReadOnly != stmt.On && (tx.Explicit || c.Traits.Has(stmt.Writes) || tx.Traits.Has(stmt.Writes)):
		need = stmt.AtFirst
	}
	c.Questions = c.Plan.Questions(c.Statement, func() []stmt.Datum { return c.Args.AppendTo(nil, c.Types) }, &p.snapshot, need)
}

// AddQuestions adds what Prepare has chosen to the batch, just before c.
func (p *Planner) AddQuestions(c *replay.Command) {
	q := &c.Questions
	if p.tx.Footprints == txn.Ignored || c.Basis == nil || q.Settings == "" && q.Joins == nil {
		return
	}
	answers := &stmt.Answers{Joins: make([]stmt.Keys, len(q.Joins))}
	if c.Answers = answers; q.Settings != "" {
		p.server.Add(backend.Statement{SQL: q.Settings, Row: func(row [][]byte) { answers.Settings = row }})
	}
	for i, query := range q.Joins {
		if keys := &answers.Joins[i]; query.SQL != "" {
			p.server.Add(backend.Statement{
				SQL: query.SQL, Args: query.Args,
				Row:  func(row [][]byte) { keys.Keys = append(keys.Keys, row[0]) },
				Done: func([]byte) { keys.Complete = true },
			})
		}
	}
}
