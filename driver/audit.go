package driver

import (
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/engine"
)

// Audit is what [ModeObserve] has found among this process's transactions on one
// database. Print it, or encode it as JSON.
type Audit struct {
	// Findings has the most frequent first.
	Findings []Finding `json:"findings"`
	// Dropped counts the conflicts of kinds that came after the first thousand.
	Dropped uint64 `json:"dropped"`
}

// Finding is the first of some conflicts between the same statements and call sites.
type Finding struct {
	Conflict conflict.Explanation `json:"conflict"`
	Count    uint64               `json:"count"`
}

// AuditOf returns the findings so far of a handle in [ModeObserve], open or closed.
func AuditOf(db *sql.DB) (Audit, error) {
	e, err := engineOf(db)
	if err != nil {
		return Audit{}, err
	}
	return auditOf(e)
}

// AuditOfPool is [AuditOf] for a pool made after [ProtectPool].
func AuditOfPool(pool *pgxpool.Pool) (Audit, error) {
	e, err := engineOfPool(pool)
	if err != nil {
		return Audit{}, err
	}
	return auditOf(e)
}

// Audit is [AuditOf] for a wrapped pool.
func (p *Pool) Audit() (Audit, error) { return auditOf(p.engine) }

func auditOf(e *engine.Engine) (Audit, error) {
	all, dropped, observing := e.Findings()
	if !observing {
		return Audit{}, errors.New("unskew: only a handle with unskew_mode=observe has an audit")
	}
	a := Audit{Findings: make([]Finding, len(all)), Dropped: dropped}
	for i, finding := range all {
		a.Findings[i] = Finding{finding.Explanation, finding.Count}
	}
	return a, nil
}

// String gives the report as text.
func (a Audit) String() string {
	if len(a.Findings) == 0 {
		return "No dangerous structure was seen.\n"
	}
	var text strings.Builder
	for i, finding := range a.Findings {
		fmt.Fprintf(&text, "Finding %d of %d, count %d\n%s\n\n", i+1, len(a.Findings), finding.Count, finding.Conflict)
	}
	if a.Dropped > 0 {
		fmt.Fprintf(&text, "%d conflicts of further kinds were not kept.\n", a.Dropped)
	}
	return text.String()
}
