package stale

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
	"github.com/unskew/unskew/internal/txn"
)

// duplicate is a unique or exclusion violation that a savepoint lets the caller outlive.
type duplicate struct {
	err    *pgconn.PgError
	probes []conflict.Access
	// repeats counts how often in a row the run has had it. checked is set once
	// the snapshot has been searched for its row.
	repeats int
	checked bool
}

func (j *Judge) noteDuplicate(e *pgconn.PgError, c *replay.Command) {
	if j.duplicate == nil || identityOf(j.duplicate.err) != identityOf(e) {
		j.duplicate = &duplicate{err: e, probes: j.probesBehind(e, c)}
	}
	j.duplicate.repeats++
	j.duplicate.checked = false
}

// CheckDuplicate stops c from looking for the row behind a duplicate key in a
// snapshot that lacks it. A caller that never looks is left alone.
func (j *Judge) CheckDuplicate(c *replay.Command) error {
	tx := j.tx
	d := j.duplicate
	if d == nil || d.checked || tx.HasFailed() || c.Plan == nil || j.log.Replaying() {
		return nil
	}
	if !slices.ContainsFunc(j.planner.Footprint(c).Reads, func(read conflict.Access) bool { return slices.ContainsFunc(d.probes, read.Overlaps) }) {
		return nil
	}
	d.checked = true
	var failure error
	how := j.lookAt(d.probes, tableIn(d.err), func(_ conflict.Access, rows rowlock.Rows, now rowCount) staleness {
		var seen int
		counted := false
		if failure == nil {
			seen, counted, failure = j.countInSnapshot(rows, d.err)
		}
		switch exact := rows.Keys > 0; {
		case counted && exact && seen >= now.rows:
			return notStale
		case counted && exact:
			return surelyStale
		case now.unseen > 0 && (d.repeats > 1 || seen < now.rows && !j.settled(d.err)):
			return surelyStale // and not just updated
		}
		return maybeStale
	})
	if failure != nil {
		return failure
	}
	// To meet one duplicate again and again, and look for it each time, is to wait for its row.
	const loopingAt = 8
	guess := how == maybeStale && tx.Looped && !j.settled(d.err)
	if (how == surelyStale || guess) && j.admit(d.err, how) || how == maybeStale && d.repeats >= loopingAt {
		return txn.NewSetback(txn.Collision, telemetry.ConcurrentWrite, "a concurrent insert of a key that its snapshot cannot see")
	}
	return nil
}

// countInSnapshot counts rows of the table that e names, if the session may read it.
func (j *Judge) countInSnapshot(rows rowlock.Rows, e *pgconn.PgError) (n int, counted bool, err error) {
	if !rows.Readable {
		row, err := j.server.Ask(`SELECT CASE WHEN pg_catalog.has_schema_privilege($1::pg_catalog.text, 'USAGE')
			THEN pg_catalog.has_table_privilege($2::pg_catalog.text, 'SELECT') AND NOT pg_catalog.row_security_active($2::pg_catalog.text) END`,
			stmt.Datum{Bytes: []byte(e.SchemaName)}, stmt.Datum{Bytes: []byte(tableIn(e))})
		if err != nil || string(row[0]) != "t" || !strings.HasPrefix(rows.From, tableIn(e)) {
			return 0, false, err
		}
	}
	row, err := j.server.Ask("SELECT pg_catalog.count(*) FROM "+rows.From, rows.Args...)
	if err != nil {
		return 0, false, err
	}
	return numberOf(row[0]), true, nil
}
