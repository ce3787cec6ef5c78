package conflict

// Cause says why the certifier refused a transaction.
type Cause uint8

const (
	// DangerousStructure is two rw edges, In -> Pivot -> Out, in an order that
	// could close a cycle.
	DangerousStructure Cause = iota + 1
	// StaleProbe is a probe that may have seen a write which the prober's
	// snapshot does not hold.
	StaleProbe
)

// String names the cause in words.
func (c Cause) String() string {
	switch c {
	case DangerousStructure:
		return "dangerous structure"
	case StaleProbe:
		return "stale probe"
	}
	return "unknown cause"
}

// Conflict explains a refusal.
type Conflict struct {
	Cause Cause
	// Edges holds In -> Pivot and Pivot -> Out, or the one edge of a stale probe.
	Edges []Edge
}

// Edge says that Reader read something that a concurrent Writer wrote. The
// access of the transaction being checked is one of its own. The others may
// have been widened to save memory.
type Edge struct {
	Reader, Writer Party
	Read, Write    Access
}

// Party is a transaction on an edge.
type Party struct {
	Name string
	// ID is unique within a Certifier, or 0 for several merged transactions.
	ID uint64
	// Self marks the transaction being checked.
	Self bool
}

// Safety says whether a snapshot can take part in an anomaly.
type Safety uint8

const (
	// Pending means that transactions which could spoil the snapshot are still running.
	Pending Safety = iota
	// Safe means that nothing read from the snapshot needs certifying.
	Safe
	// Unsafe means that the caller should take another snapshot.
	Unsafe
)

// String names the state in a word.
func (s Safety) String() string {
	switch s {
	case Safe:
		return "safe"
	case Unsafe:
		return "unsafe"
	}
	return "pending"
}

// Stats is what a Certifier holds at one moment.
type Stats struct {
	// Open counts transactions that have begun and not ended, committing ones too.
	Open int
	// Remembered counts the footprints kept. Merged ones count as one.
	Remembered int
	// Bytes estimates, from above, the memory that those footprints hold.
	Bytes int
	// Merged counts the transactions ever merged to keep to the memory limit.
	Merged uint64
}
