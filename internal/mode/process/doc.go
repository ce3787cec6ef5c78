// Package process makes transactions safe when one process runs them all, by
// asking a certifier in that process before each commit.
//
// # Why it is safe
//
// Package conflict proves that the transactions which its certifier accepts are
// strictly serializable, on four conditions. The session promises each to every mode.
//
//   - They run under snapshot isolation: one snapshot, and of two concurrent writers of
//     a row only one commits. That is PostgreSQL's REPEATABLE READ, or a snapshot that
//     moves. No run commits that has left the level which it is taken to be at.
//   - The certifier hears of them all. There is one for each database, and a run's
//     first query, its fence, fails unless this process has the database to itself.
//   - Each snapshot is taken between Begin and SnapshotTaken, and each commit lands
//     between Certify and Committed. The session calls BeforeSnapshot, SnapshotTaken,
//     Certify and End at those times. If COMMIT gets no answer, End waits until the
//     server has ended the run. Calling that committed can only add refusals. A query
//     that is sent with its COMMIT has written nothing, so only its snapshot matters.
//   - Footprints are not too narrow, under definitions that hold until Certify.
//
// This package goes beyond asking the certifier in four places.
//
// # A snapshot that moves
//
// A run that writes or locks is at READ COMMITTED, and conflict/moving.go proves that it
// is still under snapshot isolation if each of its answers is followed before anyone
// sees it. Besides the plain case, that means:
//
//   - An error is an answer, unless the run cannot go on. It frees the locks since the
//     last savepoint, so the reads under those are ordinary ones before it is followed.
//   - Rows that stream are followed each time that some are handed over.
//   - A constraint check that has been followed fits the snapshot, and so is an ordinary read.
//   - Cursors, deferred triggers and deferred checks read later than their statement. What
//     they may read is followed again with each statement that can resume them, and what is
//     deferred is run as a statement before Certify. What may yet run inside COMMIT counts as probes.
//   - The definitions are an earlier read once any table or routine has been used, and a new one for
//     a statement whose plan is newer than the run.
//   - An answer that is dropped leaves nothing behind: it wrote nothing, or is rolled back.
//
// A run that begins by reading starts at REPEATABLE READ, and is reopened at its first
// write. Its reads so far are then earlier reads like any other.
//
// # Changes to the schema
//
// Every footprint reads all the definitions, which DDL writes, except DDL's own: or
// any two migrations would conflict. In its place, DDL's reads count as probes, so no
// write to them lands between its snapshot and its commit. The definitions that it
// used still hold as well. So it is as if it ran at the instant of its commit, where
// it misses no one, and the read that was left out could have made no rw edge.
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
