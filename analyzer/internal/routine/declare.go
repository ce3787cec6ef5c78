package routine

import (
	"cmp"
	"slices"

	"github.com/unskew/unskew/analyzer/internal/parser"
	"github.com/unskew/unskew/analyzer/internal/syntax"
)

// implicitVariables are those that PL/pgSQL declares by itself, in some routines.
var implicitVariables = []string{
	"found", "sqlstate", "sqlerrm", "new", "old", "tg_name", "tg_when", "tg_level", "tg_op", "tg_relid",
	"tg_relname", "tg_table_name", "tg_table_schema", "tg_nargs", "tg_argv", "tg_event", "tg_tag",
}

func (r *reader) declare(name string) {
	if name == "" {
		r.fail(unknownSyntax)
	}
	r.body.Variables, r.body.changed = append(r.body.Variables, name), append(r.body.changed, name)
	if name == "new" {
		r.body.ReplacesNew = true // RETURN NEW may now mean another row
	}
	if name == "old" {
		r.body.AssignsOld = true
	}
}

func (r *reader) declaration(s span) {
	name, value := s.next().Name(), "NULL"
	r.declare(name)
	if s.take("alias") {
		if !s.take("for") {
			r.fail(unknownSyntax)
		}
		// Assignments through the alias are not followed.
		r.assign(s.dottedName())
		return
	}
	if s.at(0).IsAny("no", "scroll", "cursor") {
		r.cursorDeclaration(s)
		return
	}
	s.take("constant")
	if i := s.index(":=", "=", "default"); i >= 0 {
		r.expression(s[i+1:])
		s, value = s[:i], r.text(s[i+1:])
	}
	if i := s.index("collate", "not"); i >= 0 {
		s = s[:i]
	}
	r.declareLocal(name, s, value)
	r.declaredType(s)
}

func (r *reader) cursorDeclaration(s span) {
	s.take("no")
	s.take("scroll")
	if !s.take("cursor") {
		r.fail(unknownSyntax)
	}
	if s.take("(") {
		end := max(s.index(")"), 0)
		parameters := s[:end]
		for _, parameter := range parameters.split(",") {
			r.declare(parameter.next().Name())
			r.declaredType(parameter)
		}
		s = s[end:]
		s.next()
	}
	if !s.take("for", "is") {
		r.fail(unknownSyntax)
	}
	r.statement(r.text(s))
}

func (r *reader) declaredType(s span) {
	var declared Type
	if i := s.index("%"); i >= 0 {
		declared.Of = ColumnOf
		if s.at(i + 1).Is("rowtype") {
			declared.Of = RowOf
		}
		declared.Name = s.dottedName()
	} else {
		declared.Name = typeName(r.text(s))
	}
	if declared.Name == nil {
		r.fail(unknownSyntax)
		return
	}
	r.body.Types = append(r.body.Types, declared)
}

// typeName asks the parser, which knows spellings such as "double precision".
func typeName(text string) []string {
	var name []string
	for _, target := range parser.ParseOne("SELECT CAST(NULL AS " + text + ")").GetSelectStmt().GetTargetList() {
		for _, part := range target.GetResTarget().GetVal().GetTypeCast().GetTypeName().GetNames() {
			name = append(name, part.GetString_().GetSval())
		}
	}
	return name
}

// assign records an assignment to a variable or field. A label may come first,
// so NEW and OLD count in either of the first two places.
func (r *reader) assign(target []string) {
	if target == nil {
		r.fail(unknownSyntax)
	}
	r.body.changed = append(r.body.changed, target...)
	for i, name := range target[:min(len(target), 2)] {
		switch {
		case name == "old":
			r.body.AssignsOld = true
		case name != "new":
		case i+1 < len(target):
			r.body.AssignsNew = append(r.body.AssignsNew, target[i+1])
		default:
			r.body.ReplacesNew = true
		}
	}
}

// targets reads a list of variables that receive values, and returns their first names.
func (r *reader) targets(s *span) []string {
	var names []string
	for more := true; more; more = s.take(",") {
		target := s.dottedName()
		r.assign(target)
		names = append(names, target[:min(len(target), 1)]...)
	}
	return names
}

// passedOut records that any variable in s may be a procedure's output argument.
func (r *reader) passedOut(s span) {
	names := func(name string) bool {
		return slices.ContainsFunc(s, func(t syntax.Token) bool { return t.Name() == name })
	}
	for _, t := range s {
		r.body.changed = append(r.body.changed, cmp.Or(t.Name(), t.Text))
	}
	r.body.ReplacesNew = r.body.ReplacesNew || names("new")
	r.body.AssignsOld = r.body.AssignsOld || names("old")
}
