package presence

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
)

// Mode is what makes transactions safe, or Auto, which leaves the choice open.
// Its values are part of the protocol.
type Mode uint32

// The modes.
const (
	Auto Mode = iota
	Process
	Cluster
	Native
	// autoNative is the wish of a process in Auto that may not use the guards.
	autoNative
	Locking
)

func (m Mode) String() string {
	return [...]string{"auto", "process", "cluster", "native", "auto", "locking"}[m]
}

func (m Mode) explicit() bool { return m != Auto && m != autoNative }

// kind is the first key of a two-key advisory lock, less its mode.
type kind uint32

const (
	// member has the process's id as its second key, and leader has 0. Both have a negative
	// one instead for a process in Auto that can run in Locking.
	member kind = 0x756e7300
	leader kind = 0x756e7308
	// The rest have a term's id.
	token  kind = 0x756e7310
	fence  kind = 0x756e7320
	doomed kind = 0x756e7330
	// edition has an id of its own.
	edition kind = 0x756e7338

	modeBits = 7
)

type lock struct {
	kind kind
	mode Mode
	id   int32
}

// keys returns the arguments of an advisory lock function.
func (l lock) keys() string { return fmt.Sprintf("(%d, %d)", uint32(l.kind)+uint32(l.mode), l.id) }

func (l lock) exclusive() bool {
	return l.kind == token || l.kind == leader || l.kind == edition && l != change
}

// heldLock is a lock and the server process that holds it.
type heldLock struct {
	lock
	pid uint32
}

// lockStatus is the presence locks in the database at one instant.
type lockStatus struct {
	self uint32 // the server process that was asked
	held []heldLock
}

var lockStatusSQL = fmt.Sprintf(`SELECT classid::pg_catalog.int8, objid::pg_catalog.int8, pid, mode = 'ExclusiveLock' FROM pg_catalog.pg_locks
	WHERE locktype = 'advisory' AND objsubid = 2 AND granted AND classid BETWEEN %d AND %d
	AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())
	UNION ALL SELECT 0, 0, pg_catalog.pg_backend_pid(), false`, member, edition)

func readLockStatus(ctx context.Context, pg *pgconn.PgConn) (c lockStatus, err error) {
	// A simple query leaves no portal, whose snapshot would last in a leader's open transaction.
	rows, err := control.Rows(ctx, pg, lockStatusSQL)
	for _, row := range rows {
		var n [3]uint32
		for i := range n {
			value, _ := strconv.ParseUint(string(row[i]), 10, 32)
			n[i] = uint32(value)
		}
		l := heldLock{lock{kind(n[0] &^ modeBits), Mode(n[0] & modeBits), int32(n[1])}, n[2]}
		switch {
		case n[0] == 0:
			c.self = l.pid
		case l.mode > Locking:
			// A mode of a later release runs beside none of these.
			l.mode = Process
			fallthrough
		case l.exclusive() == (string(row[3]) == "t"): // a fence that fails leaves a shared lock on the token
			c.held = append(c.held, l)
		}
	}
	return c, err
}

func (c lockStatus) has(l lock) bool {
	return slices.ContainsFunc(c.held, func(h heldLock) bool { return h.lock == l })
}

func (c lockStatus) selfHolds(l lock) bool { return slices.Contains(c.held, heldLock{l, c.self}) }

func (c lockStatus) find(matches func(heldLock) bool) (heldLock, bool) {
	if i := slices.IndexFunc(c.held, matches); i >= 0 {
		return c.held[i], true
	}
	return heldLock{}, false
}

// mayCommit reports whether h stands for transactions that may yet commit.
func (c lockStatus) mayCommit(h heldLock) bool {
	return h.kind == token || h.kind == fence && !c.has(lock{kind: doomed, id: h.id})
}

// fenceSQL fails with SQLSTATE 22P02 unless the token is held.
func fenceSQL(own, token lock) string {
	const try = "pg_catalog.pg_try_advisory_xact_lock_shared"
	return "SELECT (CASE WHEN CASE WHEN " + try + own.keys() + " THEN NOT " + try + token.keys() +
		" END THEN NULL ELSE 'unskew: the presence of this process has lapsed' END)::pg_catalog.int4"
}
