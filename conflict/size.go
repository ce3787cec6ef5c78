package conflict

import "unsafe"

// Sizes are estimated from above. What is shared is counted once for each
// holder, since any of them may be the last.
const (
	slotSize  = int(unsafe.Sizeof(chain{}))
	groupSize = 4 * int(unsafe.Sizeof(group{})) // with its places in slices and a map
	// slimSize is the most that an access kept only for explanations may hold.
	slimSize = 2 << 10
)

// allocated allows for the allocator's rounding up.
func allocated(n int) int {
	if n == 0 {
		return 0
	}
	return n + n/4 + 16
}

func sizeOf[T any](n int) int {
	var v T
	return allocated(n * int(unsafe.Sizeof(v)))
}

// size is the memory that a points to.
func (a *Access) size() int {
	n := allocated(len(a.Statement)) + sizeOf[Box](cap(a.Region))
	for _, box := range a.Region {
		n += sizeOf[Bound](cap(box))
		for _, b := range box {
			n += sizeOf[Span](cap(b.Spans))
			for i := range b.Spans {
				s := &b.Spans[i]
				n += allocated(len(s.Lo))
				if unsafe.StringData(string(s.Hi)) != unsafe.StringData(string(s.Lo)) { //nolint:gosec // Only compared.
					n += allocated(len(s.Hi))
				}
			}
		}
	}
	return n
}

// recordSize is the memory that an indexed record of f holds, apart from its outs.
func recordSize(name string, f Footprint) int {
	entries, keys := filingCost(f)
	n := sizeOf[record](1) + sizeOf[Txn](1) + allocated(len(name)) + sizeOf[entry](entries) + sizeOf[node](keys)
	for _, accesses := range f.lists() {
		n += sizeOf[Access](cap(accesses))
		for i := range accesses {
			n += accesses[i].size()
		}
	}
	return n
}

func (r *record) size() int {
	n := r.bytes + sizeOf[outEdge](cap(r.outs))
	for i := range r.outs {
		e := &r.outs[i]
		n += sizeOf[Txn](1) + allocated(len(e.writer.Name)) + e.read.size() + e.write.size()
	}
	return n
}

// slim widens a, if it is large, so that it is cheap to keep for explanations.
func slim(a Access) Access {
	if a.size() > slimSize {
		a.Region = nil
	}
	if len(a.Statement) > slimSize {
		a.Statement = ""
	}
	return a
}
