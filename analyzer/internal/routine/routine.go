// Package routine says what functions, procedures and DO blocks may run.
package routine

// Source is the definition of a function, procedure or DO block.
type Source struct {
	// Language is "sql" or "plpgsql". Any other gives a Body that is Unknown.
	Language string
	// Text is pg_proc.prosrc, or the string of a DO block. For a function with a
	// standard body it is pg_get_function_sqlbody: BEGIN ATOMIC ... END, or RETURN ...
	Text string
	// Arguments are the names of the arguments of every mode. Empty ones are ignored.
	Arguments []string
}

// Body is everything that a routine may do, whichever branches it takes.
type Body struct {
	// Statements holds every statement and expression that may run, each as one
	// statement for syntax.Parse, without INTO. An expression is a SELECT. If
	// the parser rejects one, the caller must treat the routine as Unknown.
	// Utility statements are among them. $n is the routine's own argument.
	Statements []string
	// Variables are the folded names that may mean a variable and not a column or
	// table: arguments, declarations, loop variables, labels, and the implicit
	// ones (found, new, old, tg_op...). The caller adds the routine's own name,
	// which qualifies its arguments. Sorted.
	Variables []string
	// Types are the declared types, on which assignments may run casts and domain
	// checks.
	Types []Type

	// AssignsNew lists the fields of NEW that may be assigned. Sorted.
	AssignsNew []string
	// ReplacesNew is set when, as a trigger, it may change any field of the row:
	// it assigns NEW as a whole, or returns something other than NEW or NULL.
	ReplacesNew bool
	// AssignsOld is set when OLD, or a field of it, may be assigned.
	AssignsOld bool
	// SkipsRow is set when, as a trigger, it may return something other than NEW.
	SkipsRow bool
	// CatchesErrors is set when it has exception handlers: a statement in it may
	// fail, and so reveal something, although the call succeeds.
	CatchesErrors bool
	// Unknown, if not empty, is a short fixed reason why the routine may do
	// anything at all, such as dynamic SQL. The other fields are then incomplete.
	Unknown string
}

// Type is a type that a declaration names.
type Type struct {
	// Name is the folded, dotted name, without modifiers or array bounds.
	// Types that SQL spells with keywords have their pg_catalog names.
	Name []string
	// Of says what Name names.
	Of TypeSource
}

// TypeSource says how a declaration names its type.
type TypeSource uint8

// The forms of a declared type.
const (
	// Named is a type's own name.
	Named TypeSource = iota
	// RowOf is relation%ROWTYPE.
	RowOf
	// ColumnOf is relation.column%TYPE or variable%TYPE.
	ColumnOf
)

// Analyze reads a routine. It never fails: what it cannot read is Unknown.
func Analyze(src Source) *Body {
	return &Body{Unknown: "routine not understood", ReplacesNew: true}
}
