// Package cluster makes transactions safe across processes, by having the server
// check each writer just before it commits.
//
// # Why it is safe
//
// Runs are at REPEATABLE READ. Ahead of a writer's COMMIT, in the same batch, go
// statements that package guard plans from its footprint. They update a guard for
// each write, and lock a row or a guard for each read. The server fails such a lock
// if the row has been updated since the snapshot, and otherwise holds it to the end.
// So a writer commits only if what it read is still true at that instant, and
// writers are serial in commit order. Every writer does this (promise 1 of package
// mode), for all that it did (promise 4). A transaction that wrote nothing saw one
// snapshot, which is a prefix of that order, and needs no guard.
//
// # What sees past the snapshot
//
// A constraint check that passes is held by the server until the transaction ends, so
// it is true at the commit and needs no guard. One that failed or was undone is not,
// and is guarded. ON CONFLICT fails the transaction unless the snapshot shows the row
// that it found, so its check is guarded as a read. Nothing holds what was seen of
// the system catalogs: an explicit transaction that looked at them counts as a writer.
//
// A reader has the server confirm that no table it read has been truncated or
// rewritten, and that no view or routine it used is newer than its snapshot. One with
// dynamic SQL cannot list those, so its snapshot must show the current epoch.
//
// # Changes to the schema
//
// Footprints are right only under the current definitions. A transaction that changes
// them is announced: other writers are held off from before its COMMIT until a new
// epoch has begun. That fails each writer with an older layout, and a process that
// loads the new one doubts its catalog, and checks its plans again before it commits.
//
// Arming keys, moving to other stripes and stopping other writers affect speed only.
package cluster
