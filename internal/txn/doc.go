// Package txn is the life of a transaction. It has no socket, clock or goroutine:
// the session reports an [Event] to the [Machine], and carries out the actions
// that it returns.
//
// What the caller sees as one transaction may be several runs on the server, since
// one that meets a [Setback] can be rolled back and sent again.
//
//	Idle -> Open -> Begun -> Active -> Certifying -> Committing -> Idle
//	         ^                | ^ |
//	         +---- rerun -----+ | +--> Reading -> ReadCertified -> Idle
//	                            v
//	              Failed, Evicted, Aborted --> Idle, by rollback
//
// The machine keeps four promises to every mode:
//
//   - A run that has a snapshot sends COMMIT only once it is certified. One that
//     only reads may send it first, and then its answers wait instead.
//   - A run takes one snapshot, and ends once.
//   - It ends as committed only when the server has said so, and as aborted only
//     if it cannot commit any more. Otherwise it is settled.
//   - A COMMIT that got no answer is never followed by another run.
package txn
