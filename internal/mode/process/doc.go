// Package process makes transactions safe when one process runs them all, by
// asking a certifier in that process before each commit.
//
// # Why it is safe
//
// Package conflict proves that the transactions which its certifier accepts are
// strictly serializable, on four conditions. Each follows from a promise of the
// session's, listed in package mode.
//
//   - They run under snapshot isolation. That is PostgreSQL's REPEATABLE READ: one
//     snapshot, and of two concurrent writers of a row only one commits (promise 2).
//   - The certifier hears of them all. There is one for each database, and no other
//     process or mode has transactions meanwhile (promise 1).
//   - Each snapshot is taken between Begin and SnapshotTaken, and each commit lands
//     between Certify and Committed. Those are called from BeforeSnapshot,
//     SnapshotTaken, Certify and End (promise 3). A run that may or may not have
//     committed is reported as committed, which can only add refusals. A query that
//     sends COMMIT early has written nothing, so its commit has no instant that matters.
//   - Footprints are not too narrow (promise 4).
//
// This package departs from asking the certifier once in three places.
//
// # Changes to the schema
//
// Every footprint reads the definitions, which DDL writes, except DDL's own: or any
// two migrations would conflict. So DDL is refused if anything that it read has been
// overwritten. No rw edge then leaves it for an earlier committer, so it is no Pivot.
//
// # Keys drawn from a sequence
//
// Such a key is often not known, so its probe meets many writes and can be refused
// for nothing. If none of the run's reads has been overwritten, a snapshot taken now
// would show it the same rows. And if no check has failed or lost its locks, the run
// still holds each key that it probed, so those checks would pass now too. It is then
// the same as a run that began now, where no probe can be stale, and is certified
// without those probes.
//
// # READ ONLY DEFERRABLE
//
// Such a run waits until the certifier finds its snapshot safe: no transaction that
// was open then can be the Pivot of a structure in which it is In. Having no writes,
// it cannot be Pivot or Out. So it is in no cycle, and leaves the certifier.
package process
