package planner

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg_query "github.com/pganalyze/pg_query_go/v5"

	"github.com/unskew/unskew/analyzer/internal/routine"
	"github.com/unskew/unskew/internal/catalog"
)

// The values of a text expression in a routine are known if it is made only of:
//
//   - Strings in ASCII without backslashes, which mean the same under all settings.
//   - ||, concat, format without widths, quote_ident and casts to text, if no user's
//     operator, function, type or cast could be meant.
//   - quote_literal, quote_nullable and %L, of anything.
//   - The TG_ variables that name the trigger, its table, its event and its arguments,
//     if the body never assigns or hides them.
//   - Variables of type text that are only assigned such values, and not from themselves.
//     Each may hold any of those, and NULL unless it is declared with one.

// Limits on the texts of one EXECUTE.
const (
	maxTexts     = 32
	maxTextSteps = 2000
	maxTextBytes = 1 << 16
)

type pieceKind uint8

const (
	verbatim pieceKind = iota
	// plainName is a name that the server may or may not put in quotes.
	plainName
	// quotedValue is any string constant, or NULL.
	quotedValue
)

type piece struct {
	kind pieceKind
	text string
}

type sqlText struct {
	pieces []piece
	null   bool
}

// texts are all the values that an expression may have. It is nil if they are not known.
type texts []sqlText

var (
	nullText  = texts{{null: true}}
	valueText = texts{{pieces: []piece{{kind: quotedValue}}}}

	needsNoQuotes = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)
	// formatSpecifier also matches a lone %, which stands for those that are not understood.
	formatSpecifier = regexp.MustCompile(`%(?:%|(?:([1-9]\d?)\$)?[sIL])?`)
)

func exactly(s string) texts {
	if strings.ContainsFunc(s, func(c rune) bool { return c == '\\' || c > '~' }) {
		return nil
	}
	return texts{{pieces: []piece{{text: s}}}}
}

// exact returns t's one spelling, if it has only one.
func (t sqlText) exact() (s string, ok bool) {
	var all strings.Builder
	for _, part := range t.pieces {
		if part.kind != verbatim {
			return "", false
		}
		all.WriteString(part.text)
	}
	return all.String(), true
}

func (a texts) or(b texts) texts {
	if a == nil || b == nil || len(a)+len(b) > maxTexts {
		return nil
	}
	return slices.Concat(a, b)
}

// each returns all that f makes of the values of a, with ifNull for NULL.
func (a texts) each(ifNull texts, f func(sqlText) texts) texts {
	if a == nil {
		return nil
	}
	out, null := texts{}, false
	for _, t := range a {
		if !t.null {
			out = out.or(f(t))
		} else if !null {
			out, null = out.or(ifNull), true
		}
	}
	return out
}

// then is the operator ||.
func (a texts) then(b texts) texts {
	if b == nil {
		return nil // it may be an array, and then NULL does not give NULL
	}
	return a.each(nullText, func(left sqlText) texts {
		return b.each(nullText, func(right sqlText) texts {
			pieces, size := slices.Concat(left.pieces, right.pieces), 0
			for _, part := range pieces {
				size += 1 + len(part.text)
			}
			if size > maxTextBytes {
				return nil
			}
			return texts{{pieces: pieces}}
		})
	})
}

func (a texts) orEmpty() texts {
	return a.each(exactly(""), func(t sqlText) texts { return texts{t} })
}

// asName is quote_ident.
func (a texts) asName() texts {
	return a.each(nullText, func(t sqlText) texts {
		switch name, ok := t.exact(); {
		case !ok:
			return nil
		case needsNoQuotes.MatchString(name):
			return texts{{pieces: []piece{{plainName, name}}}}
		default:
			return exactly(quote(name))
		}
	})
}

// speller works out the texts of one EXECUTE.
type speller struct {
	*planner
	body  *routine.Body
	steps int
	// reading holds the variables whose values are being worked out.
	reading []string
}

func (s *speller) source(sql string) texts {
	if slices.ContainsFunc(s.Catalog.Casts(), func(c *catalog.Cast) bool { return catalog.IsBuiltin(c.Source) && catalog.IsBuiltin(c.Target) }) {
		return nil
	}
	return s.of(s.loneExpression(sql))
}

func (s *speller) of(n *node) texts {
	if s.steps++; s.steps > maxTextSteps {
		return nil
	}
	switch e := n.GetNode().(type) {
	case *pg_query.Node_AConst:
		if e.AConst.GetIsnull() {
			return nullText
		} else if value := e.AConst.GetSval(); value != nil {
			return exactly(value.GetSval())
		}
	case *pg_query.Node_AExpr:
		if x := e.AExpr; x.GetKind() == pg_query.A_Expr_Kind_AEXPR_OP && s.operator(names(x.GetName()), term{}, term{}) == "||" {
			return s.of(x.GetLexpr()).then(s.of(x.GetRexpr()))
		}
	case *pg_query.Node_ColumnRef:
		return s.named(loneName(n))
	case *pg_query.Node_AIndirection:
		return s.triggerArgument(e.AIndirection)
	case *pg_query.Node_TypeCast:
		return s.converted(e.TypeCast)
	case *pg_query.Node_FuncCall:
		return s.called(e.FuncCall)
	}
	return nil
}

func loneName(n *node) string {
	if parts := names(n.GetColumnRef().GetFields()); len(parts) == 1 {
		return parts[0]
	}
	return ""
}

func (s *speller) isType(oid uint32, name ...string) bool {
	t := s.typeNamed(name)
	return t != nil && t.OID == oid
}

// asFired reports whether a name holds what the server gave the trigger.
func (s *speller) asFired(name string) bool { return s.frame.trigger != nil && !s.body.Changes(name) }

func (s *speller) named(name string) texts {
	if local := s.body.Locals[name]; local != nil {
		if slices.Contains(s.reading, name) || local.Type == "text" && !s.isType(pgtype.TextOID, "text") {
			return nil
		}
		s.reading = append(s.reading, name)
		all := texts{}
		for _, sql := range local.Values {
			all = all.or(s.source(sql))
		}
		s.reading = s.reading[:len(s.reading)-1]
		return all
	}
	if !s.asFired(name) {
		return nil
	}
	switch name {
	case "tg_table_name", "tg_relname":
		return exactly(s.frame.triggerTable.Name)
	case "tg_table_schema":
		return exactly(s.frame.triggerTable.Schema)
	case "tg_name":
		return exactly(s.frame.trigger.Name)
	case "tg_op":
		all, words := texts{}, [...]string{"INSERT", "UPDATE", "DELETE", "TRUNCATE"}
		for i, event := range [...]catalog.Events{catalog.OnInsert, catalog.OnUpdate, catalog.OnDelete, catalog.OnTruncate} {
			if s.frame.trigger.Events.Has(event) {
				all = all.or(exactly(words[i]))
			}
		}
		return all
	}
	return nil
}

func (s *speller) triggerArgument(e *pg_query.A_Indirection) texts {
	if loneName(e.GetArg()) != "tg_argv" || !s.asFired("tg_argv") || len(e.GetIndirection()) != 1 {
		return nil
	}
	subscript := e.GetIndirection()[0].GetAIndices()
	switch i := subscript.GetUidx().GetAConst().GetIval(); {
	case i == nil || subscript.GetIsSlice():
		return nil
	case i.GetIval() < 0 || int(i.GetIval()) >= len(s.frame.trigger.Arguments):
		return nullText
	default:
		return exactly(s.frame.trigger.Arguments[i.GetIval()])
	}
}

func (s *speller) converted(cast *pg_query.TypeCast) texts {
	const regclassOID = 2205
	switch to := cast.GetTypeName(); {
	case len(to.GetArrayBounds())+len(to.GetTypmods()) > 0:
	case s.isType(pgtype.TextOID, names(to.GetNames())...):
		return s.of(cast.GetArg())
	case loneName(cast.GetArg()) == "tg_relid" && s.asFired("tg_relid") && s.isType(regclassOID, names(to.GetNames())...):
		// The server leaves the schema off if the search path leads to the table.
		r := s.frame.triggerTable
		name := exactly(r.Name).asName()
		qualified := exactly(r.Schema).asName().then(exactly(".")).then(name)
		if !s.frame.anyPath && s.Catalog.Relation(s.frame.scope, "", r.Name) == nil && s.frame.scope == s.Scope {
			return qualified
		}
		return qualified.or(name)
	}
	return nil
}

func (s *speller) called(call *pg_query.FuncCall) texts {
	schema, name := qualified(names(call.GetFuncname()))
	arguments := call.GetArgs()
	if schema != "" && schema != "pg_catalog" || len(s.overloads(schema, name)) > 0 || call.GetFuncVariadic() || len(arguments) == 0 ||
		slices.ContainsFunc(arguments, isStar) {
		return nil
	}
	switch name {
	case "quote_ident":
		return s.of(arguments[0]).asName()
	case "quote_literal":
		return valueText.or(nullText)
	case "quote_nullable":
		return valueText
	case "concat":
		all := exactly("")
		for _, n := range arguments {
			all = all.then(s.of(n).orEmpty())
		}
		return all
	case "format":
		return s.of(arguments[0]).each(nullText, func(t sqlText) texts { return s.formatted(t, arguments[1:]) })
	}
	return nil
}

func (s *speller) formatted(t sqlText, arguments []*node) texts {
	layout, ok := t.exact()
	if !ok {
		return nil
	}
	all, done, place := exactly(""), 0, 0
	for _, m := range formatSpecifier.FindAllStringSubmatchIndex(layout, -1) {
		all, done = all.then(exactly(layout[done:m[0]])), m[1]
		specifier := layout[m[0]:m[1]]
		if specifier == "%%" {
			all = all.then(exactly("%"))
			continue
		}
		if place++; m[2] >= 0 {
			place, _ = strconv.Atoi(layout[m[2]:m[3]])
		}
		switch kind := specifier[len(specifier)-1]; {
		case kind == '%' || place > len(arguments):
			return nil
		case kind == 'L':
			all = all.then(valueText)
		case kind == 'I':
			all = all.then(s.of(arguments[place-1]).asName()) // the server refuses NULL here
		default:
			all = all.then(s.of(arguments[place-1]).orEmpty())
		}
	}
	return all.then(exactly(layout[done:]))
}
