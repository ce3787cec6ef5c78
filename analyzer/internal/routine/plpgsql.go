package routine

import "github.com/unskew/unskew/analyzer/internal/syntax"

// maxNesting bounds the blocks, loops and branches inside one another.
const maxNesting = 200

func (r *reader) plpgsqlFunction() {
	r.body.Variables = append(r.body.Variables, implicitVariables...)
	r.body.changed = []string{"found", "sqlstate", "sqlerrm"}
	for r.rest.take("#") { // a compiler option and its value
		r.rest.next()
		r.rest.next()
	}
	r.label()
	r.block()
	r.rest.take(";")
	if len(r.rest) > 0 {
		r.fail(unknownSyntax)
	}
}

func (r *reader) label() {
	if r.rest.take("<<") {
		r.declare(r.rest.next().Name())
		r.expect(">>")
	}
}

// end reads END, the keyword that goes with it if any, and a label.
func (r *reader) end(keyword string) {
	r.expect("end")
	if keyword != "" {
		r.expect(keyword)
	}
	if r.rest.at(0).Name() != "" {
		r.rest.next()
	}
}

func (r *reader) block() {
	if r.rest.take("declare") {
		for len(r.rest) > 0 && !r.rest.at(0).Is("begin") {
			if !r.rest.take("declare") {
				r.declaration(r.through(";"))
			}
		}
	}
	r.expect("begin")
	r.statements()
	if r.rest.take("exception") {
		r.body.CatchesErrors = true
		for r.rest.take("when") {
			r.through("then")
			r.statements()
		}
	}
	r.end("")
}

// statements reads up to the keyword that ends a list of statements.
func (r *reader) statements() {
	if r.depth++; r.depth > maxNesting {
		r.fail(unknownSyntax)
	}
	for len(r.rest) > 0 {
		// Most keywords may also name a variable, so this test comes first.
		if r.rest.at(1).IsAny(":=", "=", "[", ".") {
			r.assignment(r.through(";"))
			continue
		}
		if r.rest.at(0).IsAny("end", "else", "elsif", "elseif", "when", "exception") {
			break
		}
		r.label()
		if r.compound() {
			r.expect(";")
		} else {
			r.simple(r.through(";"))
		}
	}
	r.depth--
}

// compound reads a statement that holds others, if one is next.
func (r *reader) compound() bool {
	switch {
	case r.rest.at(0).IsAny("declare", "begin"):
		r.block()
	case r.rest.take("if"):
		for more := true; more; more = r.rest.take("elsif", "elseif") {
			r.expression(r.through("then"))
			r.statements()
		}
		r.otherwise("if")
	case r.rest.take("case"):
		r.caseBranches()
		r.otherwise("case")
	case r.rest.take("loop"):
		r.loopBody()
	case r.rest.take("while"):
		r.expression(r.through("loop"))
		r.loopBody()
	case r.rest.take("for", "foreach"):
		r.loopHeader(r.through("loop"))
		r.loopBody()
	default:
		return false
	}
	return true
}

func (r *reader) otherwise(keyword string) {
	if r.rest.take("else") {
		r.statements()
	}
	r.end(keyword)
}

func (r *reader) caseBranches() {
	subject := r.until("when")
	r.expression(subject)
	for r.rest.take("when") {
		if values := r.through("then"); len(subject) == 0 {
			r.expression(values)
		} else {
			// The comparison is there for the operator that it calls.
			r.statement("SELECT NULL IN (" + r.text(values) + ")")
		}
		r.statements()
	}
}

func (r *reader) loopBody() {
	r.statements()
	r.end("loop")
}

func (r *reader) loopHeader(s span) {
	names := r.targets(&s)
	r.body.Variables = append(r.body.Variables, names...)
	if s.take("slice") {
		s.next()
	}
	if !s.take("in") {
		r.fail(unknownSyntax)
	}
	switch dots := s.index(".."); {
	case dots >= 0:
		from, to := s[:dots], s[dots+1:]
		from.take("reverse")
		r.expression(from)
		for _, part := range to.split("by") {
			r.expression(part)
		}
	case s.take("array"):
		r.expression(s)
	case startsQuery(s.at(0)):
		r.query(s)
	default:
		r.boundCursor(s)
	}
}

func startsQuery(t syntax.Token) bool {
	return t.IsAny("select", "with", "values", "table", "insert", "update", "delete", "merge", "explain", "execute", "(")
}

// query records the statement that a loop, a cursor or RETURN QUERY runs.
func (r *reader) query(s span) {
	if s.take("execute") {
		r.execute(s)
		return
	}
	r.statement(r.text(s))
}

// boundCursor reads the name and arguments of a cursor, whose query was recorded
// at its declaration.
func (r *reader) boundCursor(s span) {
	named := s.dottedName() != nil
	if named && len(s) == 0 {
		return
	}
	if !named || !s.take("(") || len(s) == 0 || s.index(")") != len(s)-1 {
		r.fail(unknownSyntax)
		return
	}
	s = s[:len(s)-1]
	for _, argument := range s.split(",") {
		if argument.at(1).IsAny(":=", "=>") {
			argument = argument[2:]
		}
		r.expression(argument)
	}
}

func (r *reader) assignment(s span) {
	if s.at(1).IsAny(":=", "=") {
		r.assignLocal(s[0].Name(), s[2:])
	}
	r.assign(s.dottedName())
	for !s.take(":=", "=") {
		switch {
		case s.take("."):
			s.next()
		case s.take("["):
			end := max(s.index("]"), 0)
			subscript := s[:end]
			for _, bound := range subscript.split(":") {
				r.expression(bound)
			}
			s = s[end:]
			s.next()
		default:
			r.fail(unknownSyntax)
			return
		}
	}
	r.expression(s)
}

// simple reads a statement that ends at its first semicolon.
func (r *reader) simple(s span) {
	switch {
	case s.take("null", "close"):
	case s.take("perform", "assert"):
		r.expression(s)
	case s.take("exit", "continue"):
		if i := s.index("when"); i >= 0 {
			r.expression(s[i+1:])
		}
	case s.take("return"):
		r.result(s)
	case s.take("raise"):
		r.raise(s)
	case s.take("get"):
		s.take("current", "stacked")
		s.take("diagnostics")
		for _, item := range s.split(",") {
			r.assign(item.dottedName())
		}
	case s.take("open"):
		r.body.OpensCursor = true
		if i := s.index("for"); i >= 0 {
			r.query(s[i+1:])
		} else {
			r.boundCursor(s)
		}
	case s.take("fetch", "move"):
		r.body.Fetches = true
		r.fetch(s)
	case s.at(0).Is("call"):
		r.passedOut(s)
		r.statement(r.text(s))
	case s.take("execute"):
		r.execute(s)
	default:
		r.sqlStatement(s)
	}
}

func (r *reader) result(s span) {
	if s.take("query") {
		r.query(s)
		return
	}
	s.take("next")
	if only := len(s) == 1; only && s[0].Is("null") {
		r.body.SkipsRow = true
	} else if !only || s[0].Name() != "new" {
		r.body.SkipsRow, r.body.ReplacesNew = true, true
	}
	r.expression(s)
}

func (r *reader) raise(s span) {
	if i := s.index("using"); i >= 0 {
		options := s[i+1:]
		for _, option := range options.split(",") {
			if option.next(); !option.take("=", ":=") {
				r.fail(unknownSyntax)
			}
			r.expression(option)
		}
		s = s[:i]
	}
	// The level and the condition or format come before the first comma.
	for _, argument := range s.split(",")[1:] {
		r.expression(argument)
	}
}

// fetch records the count and the targets. The cursor's query was recorded by
// the statement that opened it.
func (r *reader) fetch(s span) {
	if i := s.index("into"); i >= 0 {
		targets := s[i+1:]
		r.targets(&targets)
		s = s[:i]
	}
	if i := s.index("from", "in"); i >= 0 {
		count := s[:i]
		count.take("next", "prior", "first", "last", "absolute", "relative", "forward", "backward")
		count.take("all")
		r.expression(count)
		s = s[i+1:]
	}
	if s.dottedName() == nil || len(s) > 0 {
		r.fail(unknownSyntax)
	}
}

// sqlStatement records plain SQL, less the INTO clause that names its variables.
func (r *reader) sqlStatement(s span) {
	for i, t := range s {
		if t.Is("into") && !s.at(i-1).IsAny("insert", "merge", ".") && !s[0].Is("import") {
			after := s[i+1:]
			after.take("strict")
			r.targets(&after)
			r.statement(r.text(s[:i]) + " " + r.text(after))
			return
		}
	}
	r.statement(r.text(s))
}
