// Package locking makes transactions safe across processes by two-phase locking, with
// advisory locks on the keys of their footprints. Package keylock shows that a read and
// a write which meet have locks that exclude each other.
//
// # Why it is safe
//
// A writer commits only while it holds locks for all its writes, and each of its reads has
// been under a lock since before it was made. No other commit can then have changed what
// it read, so it is as if it ran at the instant of its commit. Writers are serial in commit
// order, and every snapshot shows a prefix of that order. So a run that writes nothing needs
// only one snapshot, and takes no lock. The tests of package keylock hold a model of this.
//
// The lock on a read is an advisory lock, or the server's own on the rows that it found by
// unique key, took with SKIP LOCKED, or passed a constraint check on. AfterStatement is the
// one check: it refuses an answer unless each read in its footprint has one of those. Which
// locks are taken ahead, and in which mode, only decides how often that happens.
//
//   - A writer runs at READ COMMITTED, where a read's snapshot comes after its lock.
//   - One that must keep a fixed snapshot takes its locks before that, in a transaction of
//     their own. If it finds that it needs another, it starts again.
//   - A run that began as a reader starts again at its first write, and is replayed.
//   - ROLLBACK TO and errors free the locks since the savepoint, but what was read stays read.
//     So inside a savepoint the server's locks do not count, and the session takes each advisory
//     lock too. If the run has rolled back, it commits only if it has never been without both.
//
// # Indexes
//
// The locks follow the indexes, so all must agree on those, whoever changes them. Just before
// COMMIT, a writer has the server confirm that its tables have the indexes which it locked by.
// CREATE INDEX waits for every open writer of the table before the index becomes valid, and only
// then do readers use it. So each writer that can still commit has seen it. DROP INDEX waits
// for every open reader, and one that comes later fails its own check.
//
// # Other definitions
//
// DDL commits while no other writer does, and only once every edition has ended: see package
// presence. A writer whose edition has lasted from its start to its commit has therefore used the
// right definitions. Any other has the server confirm them, under the locks of its commit. One
// that may depend on definitions which it cannot list locks them all.
//
// A reader has the server confirm that its tables, views and routines are those of its snapshot.
//
// # Deadlocks
//
// A wait either ends well before the server's usual deadlock_timeout, or is watched through the
// control connection and cancelled if it is part of a cycle. The run then lets go of everything,
// and the next takes what it is known to need in order, at its start.
package locking
