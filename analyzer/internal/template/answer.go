package template

import (
	"encoding/binary"
	"math"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/catalog"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Join asks for a column of the rows of a table that meet a condition.
type Join struct {
	Table  *catalog.Relation
	Column *catalog.Column
	Rows   *Cond
	// Through, if not nil, is a column of those rows that has an answer of the Join at Earlier.
	Through *catalog.Column
	Earlier int
}

// RegionOf returns the rows of a condition before the statement has run, or false if there are none.
func (t *Template) RegionOf(rows *Cond, x Execution) (conflict.Region, bool) {
	var f conflict.Footprint
	one := Template{Accesses: []Access{{Rows: rows}}, Scope: t.Scope}
	if one.Fill(&f, "", x); len(f.Reads) == 0 {
		return nil, false
	}
	return f.Reads[0].Region, true
}

// setting returns the value of the setting at i, if it was asked for.
func (e *evaluator) setting(i int) pgvalue.Operand {
	if a := e.Outcome.Answers; a != nil && i < len(a.Settings) {
		return pgvalue.FromDatum(stmt.Datum{Bytes: a.Settings[i], Type: pgtype.TextOID}, e.scope)
	}
	return pgvalue.Operand{}
}

// appendJoined appends the keys that the Join at c.Index has found.
func (e *evaluator) appendJoined(c *Cond) bool {
	a := e.Outcome.Answers
	if a == nil || len(a.Joins) != len(e.joins) {
		return false
	}
	for i := int(c.Index); ; i = e.joins[i].Earlier {
		if !a.Joins[i].Complete || len(a.Joins[i].Keys) > stmt.MaxReturnedRows {
			return false
		}
		if e.joins[i].Through == nil {
			break
		}
	}
	from := len(e.spans)
	for _, key := range a.Joins[c.Index].Keys {
		v, ok := e.value(c.Type.AppendReturned(e.bytes, stmt.Datum{Bytes: key, Type: c.Type.OID}, e.scope))
		if !ok {
			return false
		} else if !e.isNull(v) {
			e.spans = append(e.spans, span{lo: v, hi: v})
		}
	}
	e.normalize(from)
	return true
}

// Counts is the type of LIMIT.
var Counts = pgvalue.Type{OID: pgtype.Int8OID, Typmod: pgvalue.NoTypmod}

// appendToLast appends the values that sort no later than the last row's, if LIMIT cut the rest off.
func (e *evaluator) appendToLast(c *Cond) bool {
	o := e.Outcome
	limit, ok := Counts.Compare(e.operand(c.Values[0]))
	if !ok || len(limit) != 1+8 || !o.Succeeded || o.Rows == 0 || int64(len(o.Returned)) != o.Rows ||
		o.Rows < int64(binary.BigEndian.Uint64([]byte(limit[1:])))^math.MinInt64 {
		return false
	}
	last, ok := e.value(c.Type.AppendReturned(e.bytes, o.Returned[o.Rows-1], e.scope))
	if !ok || e.isNull(last) {
		return false
	}
	values := span{lo: least, hi: last}
	if c.Op == DownToLast {
		values = span{lo: last, hi: beyond}
	}
	e.spans = append(e.spans, span{lo: null, hi: null}, values) // NULL may sort first
	return true
}
