package planner

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/builtins"
	"github.com/unskew/unskew/analyzer/internal/ddl"
	"github.com/unskew/unskew/analyzer/internal/planned"
	"github.com/unskew/unskew/analyzer/internal/routine"
	"github.com/unskew/unskew/analyzer/internal/template"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/stmt"
)

// callee sums up the functions that a name may mean.
type callee struct {
	aggregate bool
	// random is set if they all make a UUID that was never made before.
	random bool
}

// usesTextSearch matches the built-ins that follow a configuration, which can be changed.
var usesTextSearch = regexp.MustCompile(`^(\w*to_ts(vector|query)|ts_headline)$`)

func (p *planner) call(l *level, call *pg_query.FuncCall) term {
	schema, name := qualified(names(call.GetFuncname()))
	if name == "json_object" && schema == "pg_catalog" && p.predatesJSONSyntax() {
		schema = ""
	}
	arguments := call.GetArgs()
	builtin := (schema == "" || schema == "pg_catalog") && len(p.overloads(schema, name)) == 0
	if builtin && (name == "nextval" || name == "currval" || name == "setval") && len(arguments) > 0 {
		switch drawn, ok := p.draw(arguments[0]); {
		case ok && name == "nextval" && len(arguments) == 1:
			return drawn
		case !ok && !p.frame.stored:
			p.readDefinitions(template.Probe) // the server looks the name up as it runs
		}
	}
	var before []int
	for at := l; at != nil; at = at.outer {
		before = append(before, at.references)
	}
	terms := p.expressions(l, arguments)
	p.expressions(l, call.GetAggOrder())
	p.expression(l, call.GetAggFilter())

	if builtin && usesTextSearch.MatchString(name) {
		p.result.Traits |= stmt.Expands
	}
	var c callee
	switch {
	case builtin && name == "set_config" && len(arguments) == 3 && p.keepsScope(arguments[0]):
		p.result.Traits, p.changesSettings = p.result.Traits|stmt.LocalEffects, true
		p.effects++
	case name == "lo_open" && len(terms) == 2:
		p.openLargeObject(terms[1])
		fallthrough
	default:
		if builtin || !p.callWith(schema, name, call, terms) {
			c = p.callNamed(schema, name, len(arguments))
		}
	}
	if builtin && name == "unnest" && l != nil {
		return p.unnest(l, call, terms)
	}
	switch {
	case builtin && name == "current_setting":
		return p.currentSetting(arguments)
	case builtin && call.GetOver() == nil && !c.aggregate && !c.random:
		return folded(name, terms)
	case len(arguments) == 0 && call.GetOver() == nil && !c.aggregate && !c.random:
		return p.settingBehind(schema, name)
	}
	if call.GetOver() != nil {
		p.window(l, call.GetOver())
		l.windowed = true
	} else if c.aggregate {
		// It belongs to the innermost query whose columns it uses, or else to this one.
		// Where no column was recognised, it may belong to any.
		for at, i := l, 0; at != nil; at, i = at.outer, i+1 {
			at.aggregated = true
			if at.references != before[i] || len(call.GetArgs()) == 0 && call.GetAggFilter() == nil {
				break
			}
		}
	}
	return term{random: c.random}
}

// keepsScope reports whether a setting is known to leave the meaning of names alone.
func (p *planner) keepsScope(setting *node) bool {
	name, ok := p.text(setting)
	return ok && ddl.KeepsScope(name)
}

func (p *planner) overloads(schema, name string) []*catalog.Function {
	if p.frame.anyPath && schema == "" {
		return p.Catalog.FunctionsNamed(name)
	}
	return p.Catalog.Functions(p.frame.scope, schema, name)
}

// callNamed records every function that a call may mean.
func (p *planner) callNamed(schema, name string, arguments int) callee {
	c, found := p.callAny(schema, name, arguments)
	if found || schema == "information_schema" {
		return c
	}
	if t := p.Catalog.TypeNamed(p.frame.scope, schema, name); t == nil {
		p.notFound()
	}
	return callee{}
}

// fieldCall records the functions that x.name may call, and reports whether there are any.
func (p *planner) fieldCall(l *level, name string) bool {
	c, found := p.callAny("", name, 1)
	for ; c.aggregate && l != nil; l = l.outer {
		l.aggregated = true
	}
	return found
}

func (p *planner) callAny(schema, name string, arguments int) (c callee, found bool) {
	c.random = slices.Contains([]string{
		"gen_random_uuid", "uuidv4", "uuidv7", "uuid_generate_v1", "uuid_generate_v1mc", "uuid_generate_v4",
	}, name)
	if b, ok := p.Catalog.Builtin(name); ok && (schema == "" || schema == "pg_catalog") {
		found, c.aggregate = true, b.Aggregate
		p.builtin(name, b.Volatility == catalog.Volatile)
	}
	for _, f := range p.overloads(schema, name) {
		variadic := slices.ContainsFunc(f.Arguments, func(a catalog.Argument) bool { return a.Mode == catalog.Variadic })
		if arguments > len(f.Arguments) && !variadic {
			continue
		}
		found = true
		c.aggregate = c.aggregate || f.Kind == catalog.Aggregate
		c.random = c.random && builtins.HarmlessExtension(f.Extension)
		p.function(f)
	}
	if t := p.Catalog.TypeNamed(p.frame.scope, schema, name); t != nil && arguments == 1 && t.Kind != catalog.Composite {
		p.resolved(schema, t.Schema, name)
		// A cast may be written as a call.
		p.cast(term{}, &pg_query.TypeName{Names: []*node{pg_query.MakeStrNode(t.Schema), pg_query.MakeStrNode(name)}})
	}
	return c, found
}

func (p *planner) builtin(name string, volatile bool) {
	effect := builtins.EffectOf(name, volatile)
	if builtins.IsAnchored(name) {
		p.result.Traits |= stmt.Anchored
	}
	if traits := planned.BuiltinTraits(name, effect); traits != 0 {
		p.result.Traits |= traits
		// Locks change no data, so the rows that a query passes over stay unread.
		if traits != stmt.ExplicitLocks && effect != builtins.SessionLock {
			p.effects++
		}
	}
	switch effect {
	case builtins.Anything:
		p.widen(unknownFunction)
	case builtins.ReadsLargeObjects, builtins.WritesLargeObjects:
		p.useLargeObjects(effect == builtins.WritesLargeObjects)
	case builtins.ReadsDefinitions:
		p.readDefinitions(template.Probe)
	case builtins.SetsConfig:
		p.changesPath = true
	default:
	}
}

func (p *planner) callAll(oids []uint32) {
	for _, oid := range oids {
		p.callOID(oid)
	}
}

func (p *planner) callOID(oid uint32) {
	switch f := p.Catalog.Function(oid); {
	case oid == 0:
	case f == nil:
		p.notFound()
	case catalog.IsBuiltin(oid):
		p.builtin(f.Name, f.Volatility == catalog.Volatile)
	default:
		p.function(f)
	}
}

// function records all that a user's function may do, whatever its arguments.
func (p *planner) function(f *catalog.Function) {
	p.do(task{kind: "function", oid: f.OID}, func() { p.invoke(f, p.routineFrame(f)) })
}

func (p *planner) invoke(f *catalog.Function, inner *frame) {
	for _, argument := range f.Arguments {
		p.valuesOf(argument.Type)
		p.storedExpression(argument.Default)
	}
	p.valuesOf(f.ReturnType)
	p.run(f, p.bodyOf(f), inner)
}

// callerKey tells apart the search paths that a function may inherit.
func (p *planner) callerKey() string {
	if p.caller.anyPath {
		return "?" + p.caller.scope.Key
	}
	return p.caller.scope.Key
}

func (p *planner) bodyOf(f *catalog.Function) *routine.Body {
	if body := p.bodies[f]; body != nil {
		return body
	}
	source := routine.Source{Language: f.Language, Text: cmp.Or(f.Body, f.Source), Arguments: []string{f.Name}}
	for _, argument := range f.Arguments {
		source.Arguments = append(source.Arguments, argument.Name)
	}
	p.bodies[f] = routine.Analyze(source)
	return p.bodies[f]
}

// routineFrame returns the search path under which f runs.
func (p *planner) routineFrame(f *catalog.Function) *frame {
	inner := &frame{scope: p.caller.scope, anyPath: p.caller.anyPath, routine: true, inlines: f.Language == "sql" && f.Volatility != catalog.Volatile}
	setsRole := slices.ContainsFunc(f.Settings, func(s string) bool {
		return strings.HasPrefix(s, "role=") || strings.HasPrefix(s, "session_authorization=")
	})
	if !f.SetsSearchPath {
		// Another role has its own "$user", and may use other schemas.
		inner.anyPath = inner.anyPath || f.SecurityDefiner || setsRole
		return inner
	}
	scope := *p.Scope
	scope.Schemas = f.SearchPath
	if !slices.Contains(f.SearchPath, "pg_catalog") {
		scope.Schemas = slices.Concat([]string{"pg_catalog"}, f.SearchPath)
	}
	scope.Key = "set\x00" + strings.Join(f.SearchPath, "\x00")
	inner.scope, inner.anyPath = &scope, slices.Contains(f.SearchPath, "$user")
	return inner
}

// run records what f does once it is called.
func (p *planner) run(f *catalog.Function, body *routine.Body, inner *frame) {
	p.result.Traits |= stmt.Expands
	p.changesSettings = p.changesSettings || len(p.Declarations.of(f)) > 0 ||
		slices.ContainsFunc(f.Settings, func(s string) bool { return !strings.HasPrefix(s, "search_path=") })
	compiled := f.Language == "c" || f.Language == "internal"
	switch declared := p.Declarations.of(f); {
	case len(declared) > 0:
		if f.Volatility == catalog.Volatile && f.Language != "sql" && f.Language != "plpgsql" {
			p.result.Traits |= stmt.Unrepeatable
		}
		p.inRoutine(inner, func() { p.declared(declared) })
	case f.Kind == catalog.Aggregate:
		p.callAll(f.Support)
	case compiled && (f.Volatility == catalog.Immutable || builtins.HarmlessExtension(f.Extension) || isRowEditor(f)):
	case f.Body != "":
		// Its names were bound when it was made, but its callees get the path.
		stored := storedFrame()
		stored.arguments = inner.arguments
		p.inRoutine(inner, func() { p.body(body, stored) })
	default:
		p.inRoutine(inner, func() { p.body(body, inner) })
	}
}

func (p *planner) inRoutine(inner *frame, walk func()) {
	caller := p.caller
	p.caller, p.followsPath = inner, true
	p.result.Traits |= stmt.RunsRoutine
	p.within(inner, walk)
	p.caller = caller
}

// body walks the statements of a routine.
func (p *planner) body(body *routine.Body, f *frame) {
	if body.Unknown != "" {
		p.widen(body.Unknown)
		return
	}
	var executions []execution
	known := true
	if len(body.Dynamic) > 0 {
		p.within(f, func() { executions, known = p.executions(body) })
	}
	if !known {
		p.widen(dynamicSQL)
		return
	}
	if body.CatchesErrors {
		p.result.Traits |= stmt.CatchesErrors
	}
	f.variables, f.routine = body.Variables, true
	if body.Fetches {
		p.result.Traits |= stmt.Resumes
	}
	if body.OpensCursor {
		p.result.Traits |= stmt.Defers | stmt.OpensCursor
		p.caller = &frame{scope: p.caller.scope, anyPath: true} // until inRoutine restores it
	}
	p.within(f, func() {
		for _, declared := range body.Types {
			p.variableType(declared)
		}
		for _, sql := range body.Statements {
			if tree := p.parse(sql); tree != nil {
				p.detached(func() { p.statement(tree, false) })
			}
		}
		for _, e := range executions {
			p.executed(e)
		}
	})
}

// variableType records the conversions that assigning to a variable may run.
func (p *planner) variableType(declared routine.Type) {
	name := declared.Name
	switch declared.Of {
	case routine.Named:
		if t := p.typeNamed(name); t != nil {
			p.valuesOf(t.OID)
			p.convertTo(t.OID)
		}
		return
	case routine.ColumnOf:
		if name = name[:len(name)-1]; len(name) == 0 {
			return // another variable's type
		}
	case routine.RowOf:
	}
	schema, table := qualified(name)
	if t := p.Catalog.TypeNamed(p.frame.scope, schema, table); t != nil {
		p.resolved(schema, t.Schema, table)
		p.convertTo(t.OID)
	} else if !p.isVariable(name[0]) {
		p.relation(schema, table)
	}
}

// anonymousBlock walks DO.
func (p *planner) anonymousBlock(do *pg_query.DoStmt) {
	source := routine.Source{Language: "plpgsql"}
	if p.frame.own {
		for slot := range p.Statement.Literals {
			p.pinSlot(slot)
		}
		if slices.ContainsFunc(p.Statement.Literals, func(l stmt.Literal) bool { return l.Kind == stmt.Opaque }) {
			p.widen(notParsed)
		}
	}
	for _, option := range do.GetArgs() {
		if value := option.GetDefElem().GetArg().GetString_().GetSval(); option.GetDefElem().GetDefname() == "as" {
			source.Text = value
		} else {
			source.Language = value
		}
	}
	inner := &frame{scope: p.caller.scope, anyPath: p.caller.anyPath}
	p.inRoutine(inner, func() { p.body(routine.Analyze(source), inner) })
}
