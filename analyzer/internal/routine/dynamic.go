package routine

import "slices"

// Dynamic is an EXECUTE. Its expressions are also among the body's Statements.
type Dynamic struct {
	// Text is the expression that gives the statement, and Using those of its parameters.
	Text  string
	Using []string
}

// Local is a variable that is declared once, as text or varchar without a length, and that
// gets values only by plain assignment.
type Local struct {
	// Type is "text" or "varchar".
	Type string
	// Values are all the expressions that it may get its value from.
	Values []string
	// mentions counts the entries of Body.changed that Values accounts for.
	mentions int
}

// execute reads what follows EXECUTE.
func (r *reader) execute(s span) {
	clause := func() span {
		end := s.index("into", "using")
		if end < 0 {
			end = len(s)
		}
		before := s[:end]
		s = s[end:]
		r.expression(before)
		return before
	}
	d := Dynamic{Text: r.text(clause())}
	for len(s) > 0 {
		switch {
		case s.take("into"):
			s.take("strict")
			r.targets(&s)
		case s.take("using"):
			list := clause()
			for _, value := range list.split(",") {
				d.Using = append(d.Using, r.text(value))
			}
		default:
			r.fail(unknownSyntax)
			return
		}
	}
	r.body.Dynamic = append(r.body.Dynamic, d)
}

// declareLocal follows a declaration, given its type and its first value.
func (r *reader) declareLocal(name string, declared span, value string) {
	if len(declared) != 1 || !declared[0].IsAny("text", "varchar") || slices.Contains(r.given, name) || slices.Contains(implicitVariables, name) {
		return
	}
	if r.body.Locals == nil {
		r.body.Locals = map[string]*Local{}
	}
	r.body.Locals[name] = &Local{Type: declared[0].Name(), Values: []string{value}, mentions: 1}
}

func (r *reader) assignLocal(name string, value span) {
	if local := r.body.Locals[name]; local != nil {
		local.Values, local.mentions = append(local.Values, r.text(value)), local.mentions+1
	}
}

// settleLocals drops the variables that are declared again, or assigned in any other way.
func (b *Body) settleLocals() {
	mentions := map[string]int{}
	for _, name := range b.changed {
		mentions[name]++
	}
	for name, local := range b.Locals {
		if mentions[name] != local.mentions {
			delete(b.Locals, name)
		}
	}
}
