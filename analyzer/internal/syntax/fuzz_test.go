package syntax

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	pg_query "github.com/pganalyze/pg_query_go/v5"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/unskew/unskew/internal/stmt"
)

func FuzzSplitAgreesWithTheParser(f *testing.F) {
	for sql := range scripts {
		f.Add(sql)
	}
	for sql := range kinds {
		f.Add(sql)
	}
	for _, constant := range constants {
		f.Add("select " + constant)
	}
	f.Fuzz(checkAgainstParser)
}

func TestRandomTokensAgreeWithTheParser(t *testing.T) {
	pieces := strings.Split(`'|'|''|\|e'|u&'|u&"|"|b'|x'|n'|$|$$|$a$|$1|--|/*|*/|+|-|*|<|=|?|:|.|;|,|(|)|0|1|0x|_|e|a|é|`+
		"\n|\r| | | uescape '!'|'a'|1.5|d83d|0041", "|")
	random := rand.New(rand.NewPCG(1, 2))
	trees := map[string]string{}
	rounds := 8000
	if testing.Short() {
		rounds /= 10
	}
	for range rounds {
		sql := "select "
		for range 1 + random.IntN(7) {
			sql += pieces[random.IntN(len(pieces))]
		}
		checkAgainstParser(t, sql)
		s := Split(sql, false)[0]
		var tree strings.Builder
		if parsed, err := parse(s.Text); err == nil {
			outline(&tree, parsed.ProtoReflect())
		}
		if other, ok := trees[s.Shape]; ok && other != tree.String() && !strings.Contains(s.Shape, "?u") {
			t.Fatalf("%q has the shape %q of a statement with another tree", s.Text, s.Shape)
		}
		trees[s.Shape] = tree.String()
	}
}

// outline writes a tree without its locations and the values of its constants.
func outline(out *strings.Builder, m protoreflect.Message) {
	if constant, ok := m.Interface().(*pg_query.A_Const); ok {
		fmt.Fprintf(out, "%T", constant.GetVal())
		return
	}
	for i, fields := 0, m.Descriptor().Fields(); i < fields.Len(); i++ {
		field := fields.Get(i)
		if !m.Has(field) || field.Name() == "location" {
			continue
		}
		fmt.Fprintf(out, "(%s ", field.Name())
		switch value := m.Get(field); {
		case field.Message() == nil:
			out.WriteString(value.String())
		case field.IsList():
			for j := range value.List().Len() {
				outline(out, value.List().Get(j).Message())
			}
		default:
			outline(out, value.Message())
		}
		out.WriteString(")")
	}
}

func TestTransactionControlIsRecognisedExactlyWhenItParses(t *testing.T) {
	words := strings.Split("work|transaction|and|no|chain|to|savepoint|prepared|'x'|a|all|read only|,|not deferrable|isolation level serializable", "|")
	var extend func(sql string, more int)
	extend = func(sql string, more int) {
		_, err := parse(sql)
		if kind := one(t, sql).Kind; err != nil && kind != stmt.Query && kind != stmt.Refused {
			t.Errorf("%q is malformed, but has kind %d", sql, kind)
		}
		checkAgainstParser(t, sql)
		// An error before the end is not cured by more words.
		if more > 0 && (err == nil || strings.Contains(err.Error(), "end of input")) {
			for _, word := range words {
				extend(sql+" "+word, more-1)
			}
		}
	}
	for _, verb := range strings.Fields("begin start commit end rollback abort savepoint release prepare deallocate") {
		extend(verb, 4)
	}
}

func checkAgainstParser(t *testing.T, sql string) {
	Split(sql, true) // must not panic
	statements := Split(sql, false)
	tree, err := parse(sql)
	// Short input cannot crash the parser, so it may be asked directly.
	if len(sql) < MaxDepth && checkBytes(sql) == "" {
		checkTokens(t, sql)
	}
	if err != nil || len(tree.GetStmts()) == 0 {
		return
	}
	if len(statements) != len(tree.GetStmts()) {
		t.Fatalf("%q: %d statements, the parser finds %d", sql, len(statements), len(tree.GetStmts()))
	}
	for _, s := range statements {
		own, err := parse(s.Text)
		if err != nil || len(own.GetStmts()) != 1 || s.Unparsable != "" {
			t.Fatalf("%q: part %q does not parse alone: %v %s", sql, s.Text, err, s.Unparsable)
		}
		node := own.GetStmts()[0].GetStmt()
		if allowed := allowedKinds(node); !slices.Contains(allowed, s.Kind) {
			t.Fatalf("%q has kind %d, want one of %d", s.Text, s.Kind, allowed)
		}
		if node.GetSelectStmt() != nil {
			checkLiterals(t, s, node.ProtoReflect())
		}
	}
}

func checkTokens(t *testing.T, sql string) {
	bare, _, ok := blankComments(sql)
	if !ok {
		if _, err := pg_query.Parse(sql); err == nil {
			t.Fatalf("%q parses, but has a token that is taken for malformed", sql)
		}
		return
	}
	// The scanner mistakes line comments in a continued string, and vertical tabs.
	source := sql
	if strings.Contains(sql, "\v") || strings.Contains(sql, "--") && strings.Contains(sql, "'") {
		source = bare
	}
	scanned, err := pg_query.Scan(source)
	if err != nil {
		return
	}
	tokens, _ := Tokens(sql, false)
	var got, want []int
	for _, token := range tokens {
		if strings.Contains(fold(token.Text), "uescape") {
			return // three tokens to the scanner
		}
		got = append(got, token.At)
	}
	for _, token := range scanned.GetTokens() {
		if kind := token.GetToken(); kind != pg_query.Token_SQL_COMMENT && kind != pg_query.Token_C_COMMENT {
			want = append(want, int(token.GetStart()))
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%q: tokens start at %d, the scanner's at %d", sql, got, want)
	}
}

func checkLiterals(t *testing.T, s *stmt.Statement, m protoreflect.Message) {
	if constant, ok := m.Interface().(*pg_query.A_Const); ok {
		for _, literal := range s.Literals {
			if literal.At != int(constant.GetLocation()) || literal.Kind == stmt.Opaque {
				continue
			}
			if literal.Kind == stmt.String && literal.Value != constant.GetSval().GetSval() ||
				literal.Kind == stmt.Number && (numberPlaceholder(literal.Value) == 'i') != (constant.GetIval() != nil) {
				t.Fatalf("%q: literal %+v, the parser has %v", s.Text, literal, constant)
			}
		}
	}
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		switch {
		case field.Message() == nil:
		case field.IsList():
			for i := range value.List().Len() {
				checkLiterals(t, s, value.List().Get(i).Message())
			}
		default:
			checkLiterals(t, s, value.Message())
		}
		return true
	})
}

func allowedKinds(node *pg_query.Node) []stmt.Kind {
	switch n := node.GetNode().(type) {
	case *pg_query.Node_TransactionStmt:
		kind, ok := map[string]stmt.Kind{
			"BEGIN": stmt.Begin, "START": stmt.Begin, "COMMIT": stmt.Commit, "ROLLBACK": stmt.Rollback,
			"SAVEPOINT": stmt.Savepoint, "RELEASE": stmt.Release, "ROLLBACK_TO": stmt.RollbackTo,
		}[strings.TrimPrefix(n.TransactionStmt.GetKind().String(), "TRANS_STMT_")]
		if !ok {
			kind = stmt.Refused
		}
		return []stmt.Kind{kind}
	case *pg_query.Node_VariableSetStmt:
		switch name := n.VariableSetStmt.GetName(); {
		case n.VariableSetStmt.GetKind() == pg_query.VariableSetKind_VAR_SET_MULTI && name == "TRANSACTION":
			return []stmt.Kind{stmt.SetTransaction}
		case n.VariableSetStmt.GetKind() == pg_query.VariableSetKind_VAR_SET_MULTI && name == "TRANSACTION SNAPSHOT":
			return []stmt.Kind{stmt.Refused}
		case isTransactionMode(fold(name)):
			return []stmt.Kind{stmt.SetTransaction, stmt.Refused, stmt.Query} // by its value
		}
		return []stmt.Kind{stmt.Setting, stmt.Query}
	case *pg_query.Node_VariableShowStmt, *pg_query.Node_ListenStmt, *pg_query.Node_UnlistenStmt,
		*pg_query.Node_NotifyStmt, *pg_query.Node_CheckPointStmt:
		return []stmt.Kind{stmt.Setting}
	case *pg_query.Node_LockStmt:
		return []stmt.Kind{stmt.Lock}
	case *pg_query.Node_PrepareStmt:
		return []stmt.Kind{stmt.Prepare}
	case *pg_query.Node_ExecuteStmt:
		return []stmt.Kind{stmt.Execute}
	case *pg_query.Node_DeallocateStmt:
		return []stmt.Kind{stmt.Deallocate}
	case *pg_query.Node_SelectStmt, *pg_query.Node_InsertStmt, *pg_query.Node_UpdateStmt, *pg_query.Node_DeleteStmt,
		*pg_query.Node_MergeStmt, *pg_query.Node_CopyStmt, *pg_query.Node_ConstraintsSetStmt:
		return []stmt.Kind{stmt.Query}
	}
	return []stmt.Kind{stmt.Query, stmt.Unwrapped}
}
