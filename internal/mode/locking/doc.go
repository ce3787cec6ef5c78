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
// only one snapshot, and takes no lock.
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
//     lock too. If the run has rolled back, it commits only if the session still has them.
//
// # Indexes and other definitions
//
// The locks follow the indexes, so all must agree on those. Just before COMMIT, a writer has
// the server confirm a digest of what depends on its tables, indexes included. CREATE INDEX waits
// for every open writer of the table before the index becomes valid, and only then do readers
// use it. So each writer that can still commit has seen it. DROP INDEX waits for every open
// reader, and one that comes later fails its own check. The digest also covers triggers,
// constraints, rules, policies, views and routines, so another process's changes to those count at
// once. New names and changed types count only when the catalog's watcher has seen them.
// DDL commits while no other writer does.
//
// A reader has the server confirm that its tables, views and routines are those of its snapshot.
//
// # Deadlocks
//
// A run that holds nothing waits for its locks in order, and any other waits briefly. No wait
// is as long as the server's usual deadlock_timeout. One that runs out lets go of everything,
// and takes it all in order at the start of its next run.
package locking
