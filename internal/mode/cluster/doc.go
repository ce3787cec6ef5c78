// Package cluster makes transactions safe across processes, by having the server
// check each one just before it commits.
//
// # Writers
//
// Runs are at REPEATABLE READ. Ahead of a writer's COMMIT, in the same batch, go
// statements that package guard plans from its footprint. They update a guard for
// each write, and lock a row or a guard for each read. The server fails such a lock
// if the row has been updated since the snapshot, and otherwise holds it to the end.
// So a writer commits only if what it read is still true at that instant, and
// writers are serial in commit order. The session promises that every overlapping
// transaction is in this mode, and that footprints are not too narrow.
//
// A row that the writer has found by a unique key and changed is locked already, and
// needs nothing more. So is the key of a constraint check that passed. A check that
// failed or was undone holds no lock, and is guarded. ON CONFLICT fails unless the
// snapshot shows the row that it found, so its check is guarded as a read.
//
// Footprints are right only under the current definitions. A transaction that changes
// them is announced: other writers are held off from before its COMMIT until a new
// epoch has begun. That fails each writer with an older layout, and a process that
// loads the new one doubts its catalog, and checks its plans again before it commits.
//
// # Readers
//
// A transaction that wrote nothing saw one snapshot, which is a prefix of that order,
// and needs no guard. But the server uses the latest storage and definitions, whatever
// the snapshot. So it must confirm that no table read has been truncated or rewritten.
// In an explicit transaction, no view or routine used may be newer than the snapshot
// either; a statement that stands alone has no earlier answer to disagree with.
//
// Dynamic SQL cannot list what it used, and nothing locks what was seen of the system
// catalogs. Such a reader's snapshot must show the current epoch. One that looked at
// the catalogs counts as a writer instead if it can, which covers large objects too.
//
// Arming keys and moving to other stripes affect speed only. A run that has stopped
// all other writers locks the guard for everything, which covers any read.
package cluster
