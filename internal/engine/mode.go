package engine

import (
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stmt"
)

// mode is the one mechanism that makes a run safe.
type mode interface {
	beginSQL() string
	tracksFootprints() bool
	// beforeSnapshot and snapshotTaken bracket the snapshot. c is the first
	// statement, if that is known.
	beforeSnapshot(s *Session, c *command) error
	snapshotTaken(*Session)
	// afterFence may add to the flight that takes the snapshot, or send it and
	// leave an empty one.
	afterFence(*Session) error
	// record sees the footprint of one run of c, before it joins the transaction's.
	record(s *Session, c *command, f *conflict.Footprint, outcome stmt.Outcome)
	// certify refuses the run, or vouches for it as far as this process can.
	certify(*Session) error
	// addChecks adds to the flight what the server must pass before COMMIT.
	addChecks(*Session) error
	// collided reports whether c's duplicate key is one that the run read as absent.
	collided(s *Session, c *command, e *pgconn.PgError) bool
	end(db *database, r *run, committed bool)
}

var modes = map[presence.Mode]mode{
	presence.Process: processMode{},
	presence.Cluster: clusterMode{},
	presence.Native:  nativeMode{},
}

// plainSnapshot is a mode that adds nothing. The others build on it.
type plainSnapshot struct{}

func (plainSnapshot) beginSQL() string                                             { return "BEGIN ISOLATION LEVEL REPEATABLE READ" }
func (plainSnapshot) tracksFootprints() bool                                       { return false }
func (plainSnapshot) beforeSnapshot(*Session, *command) error                      { return nil }
func (plainSnapshot) snapshotTaken(*Session)                                       {}
func (plainSnapshot) afterFence(*Session) error                                    { return nil }
func (plainSnapshot) record(*Session, *command, *conflict.Footprint, stmt.Outcome) {}
func (plainSnapshot) certify(*Session) error                                       { return nil }
func (plainSnapshot) addChecks(*Session) error                                     { return nil }
func (plainSnapshot) collided(*Session, *command, *pgconn.PgError) bool            { return false }
func (plainSnapshot) end(*database, *run, bool)                                    {}

// nativeMode leaves it to the server.
type nativeMode struct{ plainSnapshot }

func (nativeMode) beginSQL() string { return "BEGIN ISOLATION LEVEL SERIALIZABLE" }

// standbyFence stands in for a term's on a standby. Once that is promoted, its
// connections could write, with nothing to protect them.
const standbyFence = "SELECT (CASE WHEN pg_catalog.pg_is_in_recovery() THEN NULL ELSE 'unskew: the standby has been promoted' END)::pg_catalog.int4"
