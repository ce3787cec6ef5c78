// Package keylock turns reads and writes into advisory locks, so that a read and a write
// which meet always have a lock in common that one of them takes exclusively. It does no
// I/O. All of it is a stored format: see docs/locking.md.
//
// A table has a chain for each index: its leading columns. A node is the rows that have
// given values in the first columns of a chain, and above those stand the table and the
// database. An access goes down a chain as far as it knows the values. There are only
// two modes, so each node has two locks:
//
//	           taken exclusively by    shared by
//	readLock   a read that ends here   writes that end here or below
//	writeLock  a write that ends here  reads that end here or below
//
// A read follows one chain, and a write all of them. If the write gets at least as far as
// the read, they meet on the readLock where the read ends. If not, they meet on the
// writeLock where the write does. The end of a chain needs only one of the two. For a
// unique key that is the writeLock, so that readers share a row. Otherwise it is the
// readLock, so that the writers of one tenant do not commit one at a time.
//
// A row of a unique key also has a lock for each column, and one for its existence. A read
// of a few columns may share theirs and that one, in place of the writeLock. Beside the
// writeLock, a write takes those of its columns, or else the one for existence.
package keylock
