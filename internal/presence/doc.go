// Package presence keeps apart the transactions of modes that cannot see each
// other: two processes in process mode, or any two different modes. Advisory locks
// in the database decide it.
//
// A process starts a [Term] by taking a token, an exclusive lock on its control
// connection, and then finding in pg_locks no token or fence that it cannot run
// beside. Each of its transactions takes the term's fence, a shared lock, and then
// checks that the token is still held. So a newcomer sees either the token or the
// fence of any transaction that passed the check, however long ago its process
// lost touch. That is all that safety rests on. A busy session may keep the fence
// across its transactions: see keep.go.
//
// The rest lets processes agree. Each holds a member lock that says which mode it
// wishes for, and all choose by the same rule from what they see. A process that
// gives way dooms the transactions that outstay their time, so that they cannot
// commit, and takes a doomed lock, which tells the others to disregard their fences.
//
// In locking mode it also tells for how long a process may trust its catalog: see edition.go.
//
// Behind a transaction pooler a lock lasts only as long as a transaction. One
// process for each wish is elected leader and keeps one open. The others use its token.
package presence
