// Package guard makes transactions safe across processes, with row locks and
// write-write conflicts in the database.
//
// A transaction that writes commits only if nothing it read has changed since its
// snapshot, and holds locks that keep that true until it ends. Writers are then
// serial in commit order, and every snapshot shows a prefix of that order.
//
// At REPEATABLE READ, locking a row fails if it was updated after the snapshot.
// So a row that was found by a unique key is simply locked. For any other read
// there is a guard row, which the reader locks and each writer that could have
// changed the answer updates. A guard has several stripes: a writer updates one,
// so that writers seldom collide, and a reader locks them all.
//
// # Keys
//
// Writers pay only for what readers need. A [Key] is a list of a table's columns,
// perhaps empty, that readers pin by equality. Once it is armed, a writer updates
// the guard for each value of the key that it touches, or the key's wide guard if
// it cannot tell them. A reader locks its value's guard and the wide one. Until
// then the reader falls back on a coarser key, and in the end on the guard for
// everything, which every writer updates. One that may have written any table
// updates all its stripes, and so conflicts with every other writer.
//
// # Epochs
//
// The stripes of the guard for everything hold an epoch, and arming a key changes
// it on all of them at once. A writer's update of its stripe succeeds only at the
// epoch of the [Layout] that it used. Nobody can change the epoch between that
// writer's snapshot and its commit without failing it, so all who commit in that
// time use the same layout.
package guard
