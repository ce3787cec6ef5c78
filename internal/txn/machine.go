package txn

import "fmt"

// State is where a transaction stands.
type State uint8

// The states.
const (
	Idle          State = iota // there is no transaction
	Open                       // the caller has one, and the server has not had BEGIN
	Begun                      // the server has, but has taken no snapshot
	Active                     // it has its snapshot
	Certifying                 // the caller wants to commit, and the mode decides
	Committing                 // COMMIT has been sent, and not answered
	Reading                    // it only reads, and was sent whole with its COMMIT; its answers are held
	ReadCertified              // the mode has let the caller see those answers
	Evicted                    // it was rolled back while the caller was away
	Failed                     // a statement failed, and ROLLBACK TO can undo that
	Aborted                    // only ROLLBACK is left
	Closed                     // the connection has gone
)

// Event is something that has happened, other than a [Failure].
type Event uint8

// The events.
const (
	Start           Event = iota // the caller opens a transaction
	Setting                      // a statement that takes no snapshot is about to be sent
	Query                        // any other is
	Question                     // a query of unskew's own is
	RollbackTo                   // ROLLBACK TO is
	RolledBackTo                 // and it has succeeded
	Commit                       // the caller wants to commit
	CommitWithReads              // the batch in hand is the whole transaction, and only reads
	Deliver                      // answers of that batch are about to reach the caller
	Certified                    // the mode has no objection
	Committed                    // the server has committed
	Refused                      // the server has not, and will not
	Rollback                     // the caller wants to roll back
	NewSnapshot                  // it has read nothing yet, and would do better with a later snapshot
	Evict                        // locks that it did not ask for hold others up
	Disconnect                   // the connection has broken, or the caller has given up in mid-request
)

// Action is something for the session to do. If one fails, it leaves out the rest
// and reports a [Failure] or Disconnect.
type Action uint8

// The actions.
const (
	WaitTurn        Action = iota // in this process's queue
	AddBegin                      // choose the mode, and add BEGIN to the batch
	AddWaits                      // for other processes
	AddSnapshot                   // add the fence, which takes it
	Certify                       // ask the mode and add its checks, then report Certified
	SendCommit                    // then report Committed or Refused
	AddCommit                     // add the mode's checks and COMMIT to the batch of reads
	CertifyReads                  // ask the mode, then report Certified
	CheckSchema                   // a later statement of the batch may have met a TRUNCATE
	SendRollback                  // and wait for its answer
	DeferRollback                 // to the batch that begins the next run
	SendEviction                  // roll the server back, and leave it in a block
	RefuseEvicted                 // fail the statement in hand
	EndCommitted                  // tell the mode, and let go of all that the run held
	EndAborted                    // the same, if there is a run
	Settle                        // EndCommitted, once the server process has left the transaction
	Forget                        // the transaction is over
	Rewind                        // to its first command
	Retry                         // Rewind after a setback, with a pause if it has had many
	Skip                          // the caller has had this very error from this statement
	ForbidReplay                  // the caller is about to see a conflict, which a replay would not repeat
	WithdrawAnswers               // that the caller has not seen: nothing vouches for them
	Report                        // the error to the caller
)

type move struct {
	to      State
	actions []Action
}

func to(s State, actions ...Action) *move { return &move{s, actions} }

var (
	firstQuery    = to(Active, WaitTurn, AddBegin, AddWaits, AddSnapshot)
	afterSettings = to(Active, WaitTurn, AddSnapshot)
	evicted       = to(Evicted, RefuseEvicted)
	rollBack      = to(Idle, SendRollback, EndAborted, Forget)
	committed     = to(Idle, EndCommitted, Forget)
)

// moves has every legal move, but for those of Disconnect and of a Failure.
var moves = [Closed + 1][Disconnect]*move{
	Idle: {Start: to(Open), Question: to(Idle)},
	Open: {
		Setting: to(Begun, AddBegin), Query: firstQuery, RollbackTo: firstQuery, Question: to(Open),
		Commit: committed, Rollback: rollBack,
	},
	Begun: {
		Setting: to(Begun), Query: afterSettings, RollbackTo: afterSettings, Question: afterSettings,
		Commit: to(Committing, SendCommit), Rollback: rollBack,
	},
	Active: {
		Setting: to(Active), Query: to(Active), RollbackTo: to(Active), RolledBackTo: to(Active), Question: to(Active),
		Commit: to(Certifying, Certify), CommitWithReads: to(Reading, AddCommit), Rollback: rollBack,
		NewSnapshot: to(Open, DeferRollback, EndAborted, Rewind), Evict: to(Evicted, SendEviction),
	},
	Certifying:    {Certified: to(Committing, SendCommit), Question: to(Certifying)},
	Committing:    {Committed: committed, Refused: to(Certifying)},
	Reading:       {Deliver: to(Reading, CertifyReads), Certified: to(ReadCertified), Question: to(Reading)},
	ReadCertified: {Deliver: to(ReadCertified, CheckSchema), Committed: committed},
	Evicted: {
		Setting: evicted, Query: evicted, RollbackTo: evicted, Commit: evicted, Question: to(Evicted), Rollback: rollBack,
	},
	Failed: {
		RollbackTo: to(Failed), RolledBackTo: to(Active), Question: to(Failed), Rollback: rollBack,
		Evict: to(Aborted, SendEviction),
	},
	Aborted: {Question: to(Aborted), Rollback: rollBack},
}

// Machine follows the transactions of one connection. The zero value is Idle.
type Machine struct{ state State }

// State returns the current state.
func (m *Machine) State() State { return m.state }

// HasSnapshot reports whether the run has taken its snapshot, and may yet commit.
func (m *Machine) HasSnapshot() bool { return m.state >= Active && m.state <= Failed }

// HasFailed reports whether the caller has had an error that it has not rolled back.
func (m *Machine) HasFailed() bool { return m.state == Failed || m.state == Aborted }

// Step takes in an event. The actions must not be changed.
func (m *Machine) Step(e Event) ([]Action, error) {
	switch {
	case e == Disconnect && m.state == Committing:
		return m.take(to(Closed, Settle, Forget)), nil
	case e == Disconnect:
		return m.take(to(Closed, EndAborted, Forget)), nil
	case moves[m.state][e] == nil:
		return nil, fmt.Errorf("unskew: internal error: event %d in transaction state %d", e, m.state)
	}
	return m.take(moves[m.state][e]), nil
}

func (m *Machine) take(next *move) []Action {
	m.state = next.to
	return next.actions
}

// Failure is the event of an error that leaves the connection usable.
type Failure struct {
	Kind Kind
	// Local is set if only the caller's statement failed, so that a savepoint can rescue the rest.
	Local bool
	// Replaying is set if the caller has had an answer to the command, and Repeats
	// if that was this same error.
	Replaying, Repeats bool
	// MayRerun is set if the transaction can start again without the caller's
	// knowledge, and AtOnce if it has nothing to wait for.
	MayRerun, AtOnce bool
}

// Fail takes in a Failure.
func (m *Machine) Fail(f Failure) ([]Action, error) {
	abandon, failed := to(Aborted, SendRollback, EndAborted, WithdrawAnswers, Report), Aborted
	if m.state == Active {
		failed = Failed
	}
	switch reruns := f.Kind != Final && f.MayRerun; {
	case m.state == Committing || m.state == Closed:
		return nil, fmt.Errorf("unskew: internal error: a failure in transaction state %d", m.state)
	case m.state == Idle, m.HasFailed() && !f.Replaying:
		return m.take(to(m.state, Report)), nil
	case m.HasFailed(), f.Kind == Fatal:
	case reruns && f.AtOnce:
		return m.take(to(Open, DeferRollback, EndAborted, Retry)), nil
	case reruns:
		return m.take(to(Open, SendRollback, EndAborted, Retry)), nil
	case f.Replaying && f.Kind == Final && f.Repeats:
		return m.take(to(failed, Skip)), nil
	case f.Replaying:
	case f.Kind == Final:
		return m.take(to(failed, Report)), nil
	case f.Local:
		return m.take(to(failed, ForbidReplay, Report)), nil
	}
	return m.take(abandon), nil
}
