package routine

// Effect is what a built-in function does besides computing its result.
type Effect uint8

const (
	// Anything runs SQL, reads tables, or is not known to do neither.
	Anything Effect = iota
	// Harmless touches no table, and may run again after a rollback.
	Harmless
	// ReadsLargeObjects reads the large objects, which count as one table.
	ReadsLargeObjects
	// WritesLargeObjects reads and writes them.
	WritesLargeObjects
	// TransactionLock takes an advisory lock that ends with the transaction.
	TransactionLock
	// SessionLock takes or releases an advisory lock that outlives it.
	SessionLock
	// SetsConfig is set_config, which may change the search path or the role.
	SetsConfig
	// Unrepeatable touches no table, but a rollback does not undo it.
	Unrepeatable
)

// Builtin classifies a function of pg_catalog that came with the server.
// volatile says whether any function of that name is VOLATILE.
func Builtin(name string, volatile bool) Effect { return Anything }

// HarmlessExtension reports whether the C functions of an extension are known
// to touch no table.
func HarmlessExtension(name string) bool { return false }
