package stmt

// Need says when narrowing a footprint is worth a question to the server.
type Need uint8

const (
	// IfContended is for a transaction that only reads, whose width seldom matters.
	IfContended Need = iota
	// AtFirst also asks while it is not known whether the statement conflicts.
	AtFirst
	// Guarded also wants the value of every indexed column that is written.
	Guarded
	// Always is for an audit.
	Always
)

// Questions are asked just before a statement, on its snapshot or one just before.
type Questions struct {
	// Hidden is set if its plan's hidden columns are to be added.
	Hidden bool
	// Settings is the SQL for one row, or "".
	Settings string
	// Joins each give one column. Those with no SQL are left out.
	Joins []Companion
}

// Companion is a query of unskew's own.
type Companion struct {
	SQL  string
	Args []Datum
}

// Answers are those to Questions, as text.
type Answers struct {
	Settings [][]byte
	Joins    []Keys
}

// Keys is the answer to one of Questions.Joins.
type Keys struct {
	Keys     [][]byte
	Complete bool
}
