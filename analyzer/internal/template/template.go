package template

import (
	"sync"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/stmt"
)

// Mode says which list of a footprint an access goes to.
type Mode uint8

// The modes of an Access.
const (
	Read Mode = iota
	Write
	Probe
)

// Access is a conflict.Access that waits for its values.
type Access struct {
	Mode    Mode
	Table   conflict.TableID
	Columns conflict.Columns
	Rows    *Cond
	// NeedsRows is set if it cannot have happened when the statement counts no rows.
	NeedsRows bool
	// IfAsked is set if it happens only when the server is asked for the Joins.
	IfAsked bool
	Manner  conflict.Manner
	// The rest applies at READ COMMITTED. WholeRows takes the place of Columns.
	WholeRows bool
	Locked    conflict.Columns
	Seal      *Seal
}

// Template is a footprint that waits for its values.
type Template struct {
	Accesses []Access
	// Width is the number of hidden RETURNING fields in a row.
	Width int
	Scope *stmt.Scope
	// Settings and Joins are what the server may be asked. CURRENT_USER is the setting "".
	Settings []string
	Joins    []Join
}

// Execution holds the values of one execution.
type Execution struct {
	Literals  []stmt.Literal
	Arguments []stmt.Datum
	Outcome   stmt.Outcome
}

// Size estimates the bytes that t holds.
func (t *Template) Size() int {
	const accessBytes = 56
	n := 0
	for _, a := range t.Accesses {
		n += accessBytes + a.Rows.size()
	}
	return n
}

var evaluators = sync.Pool{New: func() any { return new(evaluator) }}

// Fill appends the accesses of one execution to dst, each labelled with
// statement. It appends nothing before all values are worked out.
func (t *Template) Fill(dst *conflict.Footprint, statement string, x Execution) {
	if len(t.Accesses) == 0 {
		return
	}
	e := evaluators.Get().(*evaluator)
	e.start(t, x)
	noRows := x.Outcome.Succeeded && x.Outcome.Rows == 0
	var last *Cond
	var region extent
	for i := range t.Accesses {
		a := &t.Accesses[i]
		if a.NeedsRows && noRows || a.IfAsked && (x.Outcome.Answers == nil || len(x.Outcome.Answers.Joins) == 0) {
			e.regions = append(e.regions, extent{})
			continue
		}
		if a.Rows != last || last == nil {
			from := len(e.boxes)
			e.push(a.Rows)
			last, region = a.Rows, since(from, e.boxes)
		}
		e.regions = append(e.regions, region)
	}

	out := e.newSlabs()
	var previous extent
	var rows conflict.Region
	for i, region := range e.regions {
		if region.len() == 0 {
			continue
		}
		if region != previous {
			previous, rows = region, out.region(e, region)
		}
		a := &t.Accesses[i]
		access := conflict.Access{Table: a.Table, Columns: a.Columns, Region: rows, Statement: statement, Manner: a.Manner}
		if x.Outcome.Rechecked {
			if a.WholeRows {
				access.Columns = conflict.AllColumns
			}
			if access.Locked = a.Locked; a.Seal != nil {
				a.Seal.apply(&access, x.Outcome)
			}
		}
		switch a.Mode {
		case Read:
			dst.Reads = append(dst.Reads, access)
		case Write:
			dst.Writes = append(dst.Writes, access)
		case Probe:
			dst.Probes = append(dst.Probes, access)
		}
	}
	if e.finish() {
		evaluators.Put(e)
	}
}

// slabs hold all the regions of one execution, in one allocation for each kind of part.
type slabs struct {
	values string
	spans  []conflict.Span
	bounds []conflict.Bound
	boxes  []conflict.Box
}

// newSlabs makes room for the boxes on the stack, and copies their spans. A
// list of spans that several bounds share is copied once.
func (e *evaluator) newSlabs() slabs {
	var spans, bounds int
	for _, box := range e.boxes {
		bounds += box.len()
		for _, b := range of(box, e.bounds) {
			if first := &e.spans[b.spans.from]; first.place == 0 {
				first.place = int32(spans) + 1
				spans += b.spans.len()
			}
		}
	}
	if bounds == 0 {
		return slabs{}
	}
	return slabs{
		values: string(e.bytes),
		spans:  make([]conflict.Span, spans),
		bounds: make([]conflict.Bound, 0, bounds),
		boxes:  make([]conflict.Box, 0, len(e.boxes)),
	}
}

func (s *slabs) region(e *evaluator, region extent) conflict.Region {
	if e.boxes[region.from].len() == 0 {
		return nil
	}
	firstBox := len(s.boxes)
	for _, box := range of(region, e.boxes) {
		firstBound := len(s.bounds)
		for _, b := range of(box, e.bounds) {
			s.bounds = append(s.bounds, conflict.Bound{Column: b.column, Spans: s.list(of(b.spans, e.spans))})
		}
		s.boxes = append(s.boxes, s.bounds[firstBound:len(s.bounds):len(s.bounds)])
	}
	return s.boxes[firstBox:len(s.boxes):len(s.boxes)]
}

func (s *slabs) list(spans []span) []conflict.Span {
	from := int(spans[0].place) - 1
	out := s.spans[from : from+len(spans) : from+len(spans)]
	if out[0].Lo == "" {
		for i, sp := range spans {
			out[i] = conflict.Span{
				Lo: conflict.Value(s.values[sp.lo.from:sp.lo.to]), LoOpen: sp.loOpen,
				Hi: conflict.Value(s.values[sp.hi.from:sp.hi.to]), HiOpen: sp.hiOpen,
			}
		}
	}
	return out
}
