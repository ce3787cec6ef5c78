package template

import (
	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Limits past which a region is widened.
const (
	maxBoxes = stmt.MaxReturnedRows
	// maxParts bounds the spans and bounds made for one execution, and maxBytes their values.
	maxParts = 1 << 21
	maxBytes = 64 << 20
	// maxStoredBytes keeps documents out of the footprints of writes.
	maxStoredBytes = 1 << 10
	// maxPooled keeps the memory of a bulk statement from staying in the pool.
	maxPooled = 1 << 14
)

// extent is a run of elements in one of an evaluator's slices.
type extent struct{ from, to int32 }

func (x extent) len() int { return int(x.to - x.from) }

func since[T any](from int, all []T) extent { return extent{int32(from), int32(len(all))} }

func of[T any](x extent, all []T) []T { return all[x.from:x.to] }

// The values that start every evaluator's bytes.
var null, least, beyond = extent{0, 1}, extent{1, 2}, extent{2, 3}

type bound struct {
	column conflict.Column
	// spans is never empty. Two lists are the same or have no element in common.
	spans extent
}

// evaluator works out regions in memory that it uses again.
type evaluator struct {
	Execution
	scope *stmt.Scope
	width int
	joins []Join

	bytes  []byte
	spans  []span
	bounds []bound
	// boxes is a stack of regions. A region without boxes holds no row, and the
	// whole table is always one box without bounds.
	boxes   []extent
	regions []extent

	list    []pgvalue.Operand
	encoded []conflict.Value
}

func (e *evaluator) start(t *Template, x Execution) {
	e.Execution, e.scope, e.width, e.joins = x, t.Scope, t.Width, t.Joins
	e.bytes = append(e.bytes[:0], conflict.Null+conflict.Least+conflict.Beyond...)
	e.spans, e.bounds, e.boxes, e.regions = e.spans[:0], e.bounds[:0], e.boxes[:0], e.regions[:0]
}

// finish lets go of the caller's values, and reports whether e is worth keeping.
func (e *evaluator) finish() bool {
	e.Execution, e.joins = Execution{}, nil
	return cap(e.spans)+cap(e.bounds)+cap(e.list)+cap(e.bytes)/16 <= maxPooled
}

func (e *evaluator) exhausted() bool {
	return len(e.spans)+len(e.bounds) > maxParts || len(e.bytes) > maxBytes
}

func (e *evaluator) pushAll() { e.boxes = append(e.boxes, extent{}) }

// push puts the region of c on the stack.
func (e *evaluator) push(c *Cond) {
	if c == nil || e.exhausted() {
		e.pushAll()
		return
	}
	base := len(e.boxes)
	switch c.Op {
	case Never:
	case And:
		e.push(c.Parts[0])
		for _, part := range c.Parts[1:] {
			middle := len(e.boxes)
			if middle == base {
				return
			}
			e.push(part)
			e.intersect(base, middle)
		}
	case Or:
		for _, part := range c.Parts {
			e.push(part)
		}
		e.unite(base)
	case Returned:
		e.pushReturned(c.Parts)
		e.unite(base)
	default:
		from := len(e.spans)
		if !e.appendSpans(c) {
			e.spans = e.spans[:from]
			e.pushAll()
		} else if len(e.spans) > from {
			e.bounds = append(e.bounds, bound{c.Column, since(from, e.spans)})
			e.boxes = append(e.boxes, since(len(e.bounds)-1, e.bounds))
		}
	}
}

func (e *evaluator) pushReturned(fields []*Cond) {
	o := e.Outcome
	if !o.Succeeded || o.Rows == 0 || e.width == 0 || int64(len(o.Returned)) != o.Rows*int64(e.width) {
		e.pushAll()
		return
	}
	for row := o.Returned; len(row) > 0; row = row[e.width:] {
		from := len(e.bounds)
		for _, field := range fields {
			if first := len(e.spans); field.Tokenizer.Kind != 0 {
				if e.appendTokens(field, field.Tokenizer.Returned(row[field.Index], e.scope)) {
					e.bounds = append(e.bounds, bound{field.Column, since(first, e.spans)})
				}
			} else if v, ok := e.stored(field.Type.AppendReturned(e.bytes, row[field.Index], e.scope)); ok {
				e.spans = append(e.spans, span{lo: v, hi: v})
				e.bounds = append(e.bounds, bound{field.Column, since(len(e.spans)-1, e.spans)})
			}
		}
		e.boxes = append(e.boxes, since(from, e.bounds))
	}
}

// value takes e.bytes with one more value appended.
func (e *evaluator) value(grown []byte, sure bool) (extent, bool) {
	if !sure {
		return extent{}, false
	}
	from := len(e.bytes)
	e.bytes = grown
	return since(from, grown), true
}

func (e *evaluator) stored(grown []byte, sure bool) (extent, bool) {
	return e.value(grown, sure && len(grown)-len(e.bytes) <= maxStoredBytes)
}

func (e *evaluator) isNull(v extent) bool { return e.bytes[v.from] == conflict.Null[0] }

// appendSpans appends the sorted spans of a condition on one column, or reports
// that it is not sure of them.
func (e *evaluator) appendSpans(c *Cond) bool {
	switch c.Op {
	case IsNull:
		e.spans = append(e.spans, span{lo: null, hi: null})
		return true
	case NotNull:
		e.spans = append(e.spans, span{lo: least, hi: beyond})
		return true
	case Assigned:
		v, ok := e.stored(c.Type.AppendAssign(e.bytes, e.operand(c.Values[0])))
		e.spans = append(e.spans, span{lo: v, hi: v})
		return ok
	case Joined:
		return e.appendJoined(c)
	case UpToLast, DownToLast:
		return e.appendToLast(c)
	case Tokens, Contains, Shares, HasPart, InNetwork:
		return e.appendTokens(c, e.operand(c.Values[0]))
	case In, InArray, NotIn, NotInArray:
		return e.appendList(c)
	case Equal, NotDistinct, Less, LessOrEqual, Greater, GreaterOrEqual:
		v, ok := e.value(c.Type.AppendCompare(e.bytes, e.operand(c.Values[0])))
		if !ok || e.isNull(v) && c.Op != NotDistinct {
			return ok
		}
		s := span{lo: v, hi: v}
		switch c.Op {
		case Less, LessOrEqual:
			s.lo, s.hiOpen = least, c.Op == Less
		case Greater, GreaterOrEqual:
			s.hi, s.loOpen = beyond, c.Op == Greater
		default:
			e.spans = append(e.spans, s)
			return true
		}
		e.appendUnlessEmpty(s)
		return true
	default:
		return false
	}
}

func (e *evaluator) appendList(c *Cond) bool {
	var ok bool
	if c.Op == In || c.Op == NotIn {
		e.list = e.operands(e.list[:0], c.Values)
		e.encoded, ok = c.Type.CompareList(e.encoded[:0], e.list)
		clear(e.list)
	} else {
		e.encoded, ok = c.Type.CompareArray(e.encoded[:0], e.operand(c.Values[0]))
	}
	if !ok {
		return false
	}
	from, hasNull := len(e.spans), false
	for _, encoded := range e.encoded {
		if encoded == conflict.Null {
			hasNull = true
			continue
		}
		v, _ := e.value(append(e.bytes, encoded...), true)
		e.spans = append(e.spans, span{lo: v, hi: v})
	}
	clear(e.encoded)
	e.normalize(from)
	switch {
	case c.Op == In || c.Op == InArray:
	case hasNull:
		e.spans = e.spans[:from]
	case len(e.spans) == from:
		return false // even NULL differs from all of no values
	default:
		e.complement(from)
	}
	return true
}
