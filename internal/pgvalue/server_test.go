package pgvalue

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/stmt"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

var utf8Scope = &stmt.Scope{}

// oracle asks a server, and holds the arguments of the statement being built.
type oracle struct {
	*testing.T
	*rand.Rand
	pg    *pgconn.PgConn
	types []sqlType
	args  []stmt.Datum
}

func newOracle(t *testing.T) *oracle {
	pg, err := pgconn.Connect(t.Context(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pg.Close(t.Context()) })
	o := &oracle{T: t, Rand: rand.New(rand.NewPCG(1, 2)), pg: pg}
	o.must(`SET TimeZone = 'Asia/Kathmandu'`)
	o.must(`SET DateStyle = 'ISO, DMY'`)
	o.must(`SET extra_float_digits = 0`)
	o.must(`CREATE TYPE mood AS ENUM ('sad', 'ok', 'Ok', 'ok ', 'é')`)
	o.must(`CREATE DOMAIN price AS numeric(6,2)`)
	o.must(`CREATE DOMAIN code AS varchar(3) COLLATE "C"`)
	o.types = sampleTypes(o.Rand)
	for i := range o.types {
		typ := &o.types[i]
		oid := uint32(signed(string(o.must(`SELECT '` + typ.name + `'::regtype::oid`)[0][0])))
		if typ.Enum {
			typ.OID = oid
		} else if oid != typ.OID {
			typ.Domain = oid
		}
	}
	return o
}

// query uses up the arguments. It reports false if the server rejects the statement.
func (o *oracle) query(sql string, format int16) ([][][]byte, bool) {
	var values [][]byte
	var oids []uint32
	var formats []int16
	for _, d := range o.args {
		values, oids, formats = append(values, d.Bytes), append(oids, d.Type), append(formats, 0)
		if d.Binary {
			formats[len(formats)-1] = 1
		}
	}
	o.args = nil
	result := o.pg.ExecParams(o.Context(), sql, values, oids, formats, []int16{format}).Read()
	if rejected := new(pgconn.PgError); result.Err != nil && !errors.As(result.Err, &rejected) {
		o.Fatal(result.Err)
	}
	return result.Rows, result.Err == nil
}

func (o *oracle) must(sql string) [][][]byte {
	o.Helper()
	rows, ok := o.query(sql, pgtype.BinaryFormatCode)
	if !ok {
		o.Fatalf("the server rejects %s", sql)
	}
	return rows
}

func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }

func pick[T any](o *oracle, from []T) T { return from[o.IntN(len(from))] }

func (o *oracle) kinOf(typ sqlType) sqlType {
	for {
		if other := pick(o, o.types); other.kin == typ.kin || other.name == "text" && o.IntN(4) == 0 {
			return other
		}
	}
}

func (o *oracle) bind(d stmt.Datum) (string, Operand) {
	o.args = append(o.args, d)
	return "$" + strconv.Itoa(len(o.args)), FromDatum(d, utf8Scope)
}

// binary has the server encode a constant, which it may reject.
func (o *oracle) binary(constant string) ([]byte, bool) {
	args := o.args
	o.args = nil
	rows, ok := o.query("SELECT "+constant, pgtype.BinaryFormatCode)
	o.args = args
	if !ok {
		return nil, false
	}
	return rows[0][0], true
}

// scalar makes up a constant expression to meet a column.
func (o *oracle) scalar(column sqlType) (string, Operand) {
	s, typ := pick(o, column.spellings), o.kinOf(column)
	switch o.IntN(12) {
	case 0, 1:
		if _, ok := parseDecimal(s); ok && s[0] != '-' && s[0] != '+' {
			return s, FromLiteral(stmt.Literal{Kind: stmt.Number, Value: s}, utf8Scope)
		}
	case 2:
		return o.bind(stmt.Datum{Bytes: []byte(s)})
	case 3:
		return o.bind(stmt.Datum{Bytes: []byte(s), Type: cmp.Or(typ.Domain, typ.OID)})
	case 4, 5:
		if b, ok := o.binary(quote(s) + "::" + typ.name); ok {
			return o.bind(stmt.Datum{Bytes: b, Type: typ.OID, Binary: true})
		}
	case 6, 7, 8:
		sql, operand := o.scalar(column)
		return "(" + sql + ")::" + typ.name, operand.Cast(typ.Type)
	case 9:
		if o.IntN(4) == 0 {
			return "NULL", Null()
		} else if column.kin == "number" {
			sql, operand := o.scalar(column)
			return "-(" + sql + ")", operand.Negate()
		}
	}
	return quote(s), FromLiteral(stmt.Literal{Kind: stmt.String, Value: s}, utf8Scope)
}

func (o *oracle) list(column sqlType) (string, []Operand) {
	n := 1 + o.IntN(3)
	sql, operands := make([]string, n), make([]Operand, n)
	for i := range n {
		sql[i], operands[i] = o.scalar(column)
	}
	return strings.Join(sql, ", "), operands
}

func (o *oracle) array(column sqlType) (string, Operand) {
	typ := o.kinOf(column)
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace
	text := fmt.Sprintf(`{"%s" , %s%s}`, escape(pick(o, column.spellings)), pick(o, column.spellings), pick(o, []string{"", "", ",null"}))
	switch o.IntN(5) {
	case 0:
		sql, operands := o.list(column)
		return "ARRAY[" + sql + "]", Array(operands)
	case 1:
		sql, operand := o.array(column)
		return "(" + sql + ")::" + typ.name + "[]", operand.CastArray(typ.Type)
	case 2, 3:
		for array, element := range elementTypes {
			if element != typ.OID || typ.Domain != 0 {
				continue
			}
			if b, ok := o.binary(quote(text) + "::" + typ.name + "[]"); ok {
				return o.bind(stmt.Datum{Bytes: b, Type: array, Binary: true})
			}
		}
	}
	return o.bind(stmt.Datum{Bytes: []byte(text)})
}

// fill makes the table t, whose column c holds every spelling that it accepts,
// and returns their Values in the order of the column id.
func (o *oracle) fill(column sqlType) (stored []conflict.Value) {
	definition := column.name
	if column.kin == "text" {
		definition += ` COLLATE "C"`
	}
	o.must("DROP TABLE IF EXISTS t, assigned")
	o.must("CREATE TEMP TABLE t (id serial, c " + definition + ")")
	o.must("CREATE TEMP TABLE assigned (c " + definition + ")")
	for _, s := range column.spellings {
		o.query("INSERT INTO t (c) VALUES ("+quote(s)+")", pgtype.BinaryFormatCode)
	}
	texts, _ := o.query("SELECT c FROM t ORDER BY id", pgtype.TextFormatCode)
	for i, row := range o.must("SELECT c FROM t ORDER BY id") {
		v, ok := column.returned(stmt.Datum{Bytes: row[0], Type: column.OID, Binary: true}, utf8Scope)
		if !ok {
			o.Fatalf("%s: unsure of the returned %q", column.name, texts[i][0])
		}
		if w, ok := column.returned(stmt.Datum{Bytes: texts[i][0], Type: column.OID}, utf8Scope); ok && w != v {
			o.Errorf("%s: the returned %q is %q as text and %q as binary", column.name, texts[i][0], w, v)
		}
		stored = append(stored, v)
	}
	return stored
}

// agrees checks a condition on every row of t. It returns 1, or 0 if the server rejects it.
func (o *oracle) agrees(column sqlType, stored []conflict.Value, condition string, holds func(conflict.Value) bool) int {
	args := o.args
	rows, ok := o.query("SELECT string_agg((("+condition+") IS TRUE)::int::text, '' ORDER BY id) FROM t", pgtype.TextFormatCode)
	o.args = args
	if !ok {
		return 0
	}
	for i, v := range stored {
		if server := rows[0][0][i] == '1'; server != holds(v) {
			o.Errorf("%s: %s with %#v is %t on the server for the row %q", column.name, condition, args, server, v)
			break
		}
	}
	return 1
}

func (o *oracle) agreesInOrder(column sqlType, stored []conflict.Value, sql string, v conflict.Value) int {
	if column.Ordered() {
		o.agrees(column, stored, "c < "+sql, func(c conflict.Value) bool { return c < v })
	}
	return o.agrees(column, stored, "c = "+sql, func(c conflict.Value) bool { return c == v })
}

func among(values []conflict.Value) func(conflict.Value) bool {
	set := map[conflict.Value]bool{}
	for _, v := range values {
		set[v] = true
	}
	return func(v conflict.Value) bool { return set[v] }
}

func TestSureValuesAgreeWithTheServer(t *testing.T) {
	const rounds = 80
	o := newOracle(t)
	for _, column := range o.types {
		stored := o.fill(column)
		var compared, assigned, listed, arrays int
		for range rounds {
			o.args = nil
			sql, operand := o.scalar(column)
			v, sure := column.Compare(operand)
			if sure {
				compared += o.agreesInOrder(column, stored, sql, v)
			}
			if got, ok := column.assign(operand); ok {
				args := o.args
				if rows, ok := o.query("INSERT INTO assigned VALUES ("+sql+") RETURNING c", pgtype.BinaryFormatCode); ok {
					assigned++
					if want, _ := column.returned(stmt.Datum{Bytes: rows[0][0], Binary: true}, utf8Scope); got != want {
						t.Errorf("%s: assigning %s with %#v gives %q, want %q", column.name, sql, args, got, want)
					}
				}
			}

			o.args = nil
			if sure && v != conflict.Null {
				d, ok := column.Datum(v, utf8Scope)
				sql, _ = o.bind(d)
				if !ok || o.agreesInOrder(column, stored, sql, v) == 0 {
					t.Errorf("%s: %q gives no argument that the server accepts", column.name, v)
				}
			}

			o.args = nil
			sql, operands := o.list(column)
			if values, ok := column.CompareList(nil, operands); ok {
				listed += o.agrees(column, stored, "c IN ("+sql+")", among(values))
			}

			o.args = nil
			sql, operand = o.array(column)
			if values, ok := column.CompareArray(nil, operand); ok {
				arrays += o.agrees(column, stored, "c = ANY("+sql+")", among(values))
			}
		}
		o.args = nil
		if min(compared, assigned) < rounds/8 || min(listed, arrays) == 0 {
			t.Errorf("%s: sure of only %d comparisons, %d assignments, %d lists and %d arrays", column.name, compared, assigned, listed, arrays)
		}
	}
}

func TestSharedEncodingsAgreeWithJoins(t *testing.T) {
	o := newOracle(t)
	stored := make([][]conflict.Value, len(o.types))
	for i, column := range o.types {
		stored[i] = o.fill(column)
		o.must(fmt.Sprintf("CREATE TEMP TABLE t%d AS TABLE t", i))
	}
	for i, a := range o.types {
		for j, b := range o.types {
			if !a.SharesEncoding(b.Type) {
				if i == j {
					t.Errorf("%s does not share its own encoding", a.name)
				}
				continue
			}
			server := o.must(fmt.Sprintf(`SELECT string_agg(CASE WHEN a.c = b.c THEN '1' WHEN a.c < b.c THEN '0' ELSE '2' END, ''
				ORDER BY a.id, b.id) FROM t%d a, t%d b`, i, j))[0][0]
			for k, verdict := range server {
				v, w := stored[i][k/len(stored[j])], stored[j][k%len(stored[j])]
				got, want := cmp.Compare(v, w), int(verdict)-'1'
				if (got == 0) != (want == 0) || a.Ordered() && b.Ordered() && got != want {
					t.Fatalf("%s %q against %s %q: got %d, want %d", a.name, v, b.name, w, got, want)
				}
			}
		}
	}
}
