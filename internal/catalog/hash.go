package catalog

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
)

// hasher hashes objects through their JSON, so that a new field is covered
// without being listed here.
type hasher struct {
	types map[uint32]*Type
	err   error
}

func (h *hasher) sum(parts ...any) uint64 {
	digest := sha256.New()
	if err := json.NewEncoder(digest).Encode(parts); err != nil {
		h.err = err
	}
	return binary.BigEndian.Uint64(digest.Sum(nil))
}

// ofType ends because the server lets no type contain itself.
func (h *hasher) ofType(oid uint32) uint64 {
	t := h.types[oid]
	if t == nil {
		return 0
	}
	if t.Hash == 0 {
		parts := []uint64{h.ofType(t.Element)}
		for _, field := range t.Fields {
			parts = append(parts, h.ofType(field))
		}
		t.Hash = h.sum(t, parts)
	}
	return t.Hash
}

func (h *hasher) ofRelation(r *Relation) uint64 {
	if r.Hash != 0 {
		return r.Hash
	}
	parts := []any{r, h.ofType(r.RowType)}
	for _, parent := range r.Parents {
		parts = append(parts, parent.OID)
	}
	for _, child := range r.Children {
		parts = append(parts, h.ofRelation(child))
	}
	for _, keys := range [][]*ForeignKey{r.ForeignKeys, r.ReferencedBy} {
		for _, key := range keys {
			parts = append(parts, key, key.From.OID, key.To.OID, attnums(key.FromColumns), attnums(key.ToColumns))
		}
	}
	r.Hash = h.sum(parts...)
	return r.Hash
}

func attnums(columns []*Column) []int16 {
	numbers := make([]int16, len(columns))
	for i, c := range columns {
		numbers[i] = c.Attnum
	}
	return numbers
}

func (l *loader) computeHashes() error {
	h := hasher{types: l.typesByOID}
	for oid := range l.typesByOID {
		h.ofType(oid)
	}
	for _, r := range l.relations {
		h.ofRelation(r)
	}
	for _, f := range l.functionsByOID {
		f.Hash = h.sum(f)
	}
	return h.err
}
