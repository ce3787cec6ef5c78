// Package routine says what functions, procedures and DO blocks may run.
package routine

import (
	"slices"

	"github.com/unskew/unskew/analyzer/internal/syntax"
	"github.com/unskew/unskew/internal/stmt"
)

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
	// statement for parser.Parse, without INTO. An expression is a SELECT. If
	// the parser rejects one, the caller must treat the routine as Unknown.
	// Utility statements are among them. $n is the routine's own argument.
	Statements []string
	// Dynamic holds each EXECUTE. A caller that cannot tell what one runs must treat the
	// routine as Unknown. Locals are the variables whose values can be followed.
	Dynamic []Dynamic
	Locals  map[string]*Local
	// Variables are the folded names that may mean a variable and not a column or
	// table: arguments, declarations, loop variables, labels, and the implicit
	// ones (found, new, old, tg_op...). The caller adds the routine's own name,
	// which qualifies its arguments. Sorted.
	Variables []string
	// changed are the names that it declares or may assign, with $n for an argument by number.
	changed []string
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
	// OpensCursor is set when a query of its may be read on after it has returned.
	OpensCursor bool
	// Fetches is set when it reads from a cursor, which may be another's.
	Fetches bool
	// Unknown, if not empty, is a short fixed reason why the routine may do
	// anything at all. The other fields are then incomplete.
	Unknown string
}

// Changes reports whether a name may come to mean another value than it did at the call.
func (b *Body) Changes(name string) bool { return b.Unknown != "" || slices.Contains(b.changed, name) }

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

// Why a routine is Unknown.
const (
	unknownLanguage = "routine in another language"
	unknownSyntax   = "routine not understood"
	unknownDynamic  = "dynamic SQL"
	unknownControl  = "transaction control in a routine"
)

// Analyze reads a routine. It never fails: what it cannot read is Unknown.
//
// It works from tokens. pg_query's PL/pgSQL parser has no catalog, so it rejects
// assignments to fields, and some definitions crash it.
func Analyze(src Source) *Body {
	r := reader{source: src.Text, given: src.Arguments}
	r.body.Variables = slices.Clone(src.Arguments)
	switch {
	case src.Language != "sql" && src.Language != "plpgsql":
		r.fail(unknownLanguage)
	case !r.tokenize():
		r.fail(unknownSyntax)
	case src.Language == "sql":
		r.sqlFunction()
	default:
		r.plpgsqlFunction()
	}
	b := r.body
	b.settleLocals()
	b.Variables, b.AssignsNew = sortedSet(b.Variables), sortedSet(b.AssignsNew)
	if b.Unknown != "" {
		b.ReplacesNew, b.AssignsOld, b.SkipsRow, b.CatchesErrors = true, true, true, true
	}
	return &b
}

func sortedSet(names []string) []string {
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" })
	slices.Sort(names)
	return slices.Compact(names)
}

// reader builds a Body from the tokens that are still to be read.
type reader struct {
	source string
	given  []string // the names of the arguments
	rest   span
	depth  int
	body   Body
}

func (r *reader) tokenize() bool {
	tokens, err := syntax.Tokens(r.source, false)
	if err != nil || len(tokens) == 0 {
		return false
	}
	r.rest = tokens
	// The caller's standard_conforming_strings decides where the strings end, so
	// a body that can be read both ways must read the same.
	other, err := syntax.Tokens(r.source, true)
	return err != nil || slices.Equal(tokens, other)
}

// fail records the first reason and drops the remaining tokens, which ends every loop.
func (r *reader) fail(reason string) {
	if r.body.Unknown == "" {
		r.body.Unknown = reason
	}
	r.rest = nil
}

func (r *reader) expect(text string) {
	if !r.rest.take(text) {
		r.fail(unknownSyntax)
	}
}

// until returns the tokens before the first of stops outside brackets, which stays unread.
func (r *reader) until(stops ...string) span {
	i := r.rest.index(stops...)
	if i < 0 {
		r.fail(unknownSyntax)
		return nil
	}
	before := r.rest[:i]
	r.rest = r.rest[i:]
	return before
}

// through is until, but passes the stop.
func (r *reader) through(stop string) span {
	before := r.until(stop)
	r.rest.next()
	return before
}

func (r *reader) text(s span) string {
	if len(s) == 0 {
		return ""
	}
	return r.source[s[0].At:s[len(s)-1].End()]
}

// expression records an expression or a list of them, if there is one.
func (r *reader) expression(s span) {
	if len(s) > 0 {
		r.statement("SELECT " + r.text(s))
	}
}

func (r *reader) statement(sql string) {
	statements := syntax.Split(sql, false)
	if len(statements) > 1 || statements[0].Unparsable != "" {
		r.fail(unknownSyntax)
		return
	}
	switch statements[0].Kind {
	case stmt.Query, stmt.Setting, stmt.Lock, stmt.Unwrapped, stmt.Prepare, stmt.Deallocate:
		r.body.Statements = append(r.body.Statements, sql)
	case stmt.Empty:
		r.fail(unknownSyntax)
	case stmt.Execute:
		r.fail(unknownDynamic)
	default:
		r.fail(unknownControl)
	}
}

func (r *reader) sqlFunction() {
	if last := len(r.rest) - 1; r.rest.at(0).Is("begin") && r.rest.at(1).Is("atomic") && r.rest.at(last).Is("end") {
		r.rest = r.rest[2:last]
	}
	for _, s := range r.rest.split(";") {
		if s.take("return") {
			r.expression(s)
		} else if len(s) > 0 {
			r.statement(r.text(s))
		}
	}
}
