// Package conflict decides which snapshot-isolation transactions may commit, so
// that those which do are strictly serializable. It does no I/O and reads no
// clock: the caller reports events, and their order is all that counts.
//
// A [Footprint] lists what a transaction may have read, written and probed. The
// caller brackets the snapshot with [Certifier.Begin] and
// [Certifier.SnapshotTaken], and the commit with [Certifier.Certify] and
// [Certifier.Committed] or [Certifier.Aborted].
//
// # Why it is right
//
// Write T -rw-> U when T read something that U wrote and T's snapshot missed.
// Every other reason for T to precede U (U read or overwrote T's write, or began
// after T ended) puts T's commit before U's snapshot. Count a transaction that
// wrote nothing as committing at its snapshot.
//
// Take any cycle, and call its first committer Out. The edge into Out is rw,
// since any other would start at an earlier commit. So its source, Pivot, took
// its snapshot before Out committed. The edge into Pivot is rw too, since any
// other would start at a commit before that snapshot, and so before Out's. Call
// its source In, which may be Out. Hence every cycle holds a dangerous structure:
//
//	In -rw-> Pivot -rw-> Out, where Out commits first
//
// and if In wrote nothing, Out committed before In's snapshot. Whichever of the
// three is certified last finds the others committing or committed, and is
// refused. It can be Out, because commits in flight land in any order. A lone rw
// edge is never refused.
//
// # Intervals
//
// The true instants are hidden inside the reported intervals, so each comparison
// above is taken to hold if the intervals allow it. Where they do not overlap,
// the answer is exact.
//
// # Probes
//
// A constraint check sees past the snapshot. It is an ordinary read as long as
// nothing that it covers commits between the snapshot and the check, which may
// run as late as COMMIT. So a prober is refused if a concurrent writer was
// certified before it, and a writer is refused while a prober is committing.
//
// # READ COMMITTED
//
// A transaction may also run with no snapshot on the server. The caller then brackets
// each statement with [Certifier.Sending] and [Certifier.Follow], which keeps a snapshot
// for it and moves that up when it can. The proof is in moving.go.
//
// # Forgetting
//
// A check looks only at transactions that may have committed after the checked
// one began, and at their Outs. Each Pivot carries the earliest commit among its
// Outs, so a transaction is forgotten once it committed before every open one
// began.
//
// Past the memory limit, the oldest footprints merge into one that covers them
// all and has the widest of their intervals. Every comparison that held for one
// of them holds for it, so merging can add refusals but not lose one. It affects
// only transactions that began before the last of the merged commits, or a
// footprint too large for its share of the limit, which is widened by itself.
//
// # Cost
//
// Accesses are indexed by table and by every column that they bound by points.
// A check costs in proportion to the concurrent accesses that share its keys.
// Where two accesses have no such column in common, as with a bare range, it
// costs in proportion to the concurrent accesses of that table.
package conflict
