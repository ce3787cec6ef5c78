package guard

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/pgvalue"
	"github.com/unskew/unskew/internal/stmt"
)

// Releases that differ in anything pinned here would miss each other's conflicts.
// A change to an expected value therefore needs a new version of the layout.

func TestZonesArePinned(t *testing.T) {
	got := []zone{everythingZone, tableZone, wideZone, sharedZone, uniqueZone}
	want := []zone{{0, 1, 128}, {128, 64, 128}, {8320, 128, 8}, {9344, 2048, 8}, {25728, 16384, 1}}
	if version != 1 || !slices.Equal(got, want) {
		t.Errorf("version %d has zones %v, want version 1 with %v", version, got, want)
	}
	if got := setOf([]conflict.Column{2, 63, 64}); got != 1<<63|0b111 {
		t.Errorf("columns 2, 63 and 64 are watched as %#x", got)
	}
}

func TestGuardsOfAKeyArePinned(t *testing.T) {
	for _, c := range []struct {
		id                          int32
		values                      tuple
		hash                        uint64
		table, wide, shared, unique int32
	}{
		{1, tuple{"\x01ann"}, 0x664585dcda380954, 256, 8328, 12064, 28116},
		{2, tuple{"\x01ann"}, 0x25533a6af225f477, 384, 8336, 18488, 39159},
		{300, tuple{"\x01a", "\x00"}, 0x8a8d3d47f16de512, 5760, 8672, 19728, 35218},
	} {
		shared := Key{ID: c.id, Columns: make([]conflict.Column, len(c.values))}
		unique := Key{ID: c.id, Columns: shared.Columns, Unique: true}
		got := []guard{Key{ID: c.id}.guardOf(nil), shared.wide(), shared.guardOf(c.values), unique.guardOf(c.values)}
		want := []guard{{c.table, 128}, {c.wide, 8}, {c.shared, 8}, {c.unique, 1}}
		if h := hash(c.id, c.values); h != c.hash || !slices.Equal(got, want) {
			t.Errorf("key %d and %q give %#x and %v, want %#x and %v", c.id, c.values, h, got, c.hash, want)
		}
	}
}

func TestValueEncodingsArePinned(t *testing.T) {
	const someEnum = 20000
	for _, c := range []struct {
		oid        uint32
		text, want string
	}{
		{pgtype.Int2OID, "-1", "7fffffffffffffff"},
		{pgtype.Int4OID, "258", "8000000000000102"},
		{pgtype.Int8OID, "258", "8000000000000102"},
		{pgtype.BoolOID, "true", "8000000000000001"},
		{pgtype.TextOID, "é ", "c3a920"},
		{pgtype.VarcharOID, "a", "61"},
		{pgtype.BPCharOID, "a  ", "61"},
		{pgtype.ByteaOID, "\\x00ff", "00ff"},
		{pgtype.UUIDOID, "00112233-4455-6677-8899-aabbccddeeff", "00112233445566778899aabbccddeeff"},
		{pgtype.Float4OID, "1.5", "bff8000000000000"},
		{pgtype.Float8OID, "1.5", "bff8000000000000"},
		{pgtype.Float8OID, "-0", "8000000000000000"},
		{pgtype.DateOID, "2000-01-03", "8000000000000002"},
		{pgtype.TimeOID, "00:00:01", "80000000000f4240"},
		{pgtype.TimestampOID, "2000-01-01 00:00:01", "80000000000f4240"},
		{pgtype.TimestamptzOID, "2000-01-01 01:00:01+01", "80000000000f4240"},
		{pgtype.NumericOID, "0", "03"},
		{pgtype.NumericOID, "12.50", "048000000231323500"},
		{pgtype.NumericOID, "-12.5", "027ffffffdcecdcaff"},
		{someEnum, "red", "726564"},
	} {
		typ := pgvalue.Type{OID: c.oid, Typmod: pgvalue.NoTypmod, Deterministic: true, Enum: c.oid == someEnum}
		v, ok := typ.AppendAssign(nil, pgvalue.FromLiteral(stmt.Literal{Kind: stmt.String, Value: c.text}, new(stmt.Scope)))
		if got := hex.EncodeToString(v); !ok || got != "01"+c.want {
			t.Errorf("%q of type %d is encoded as %s, want 01%s", c.text, c.oid, got, c.want)
		}
	}
}

func TestInstallScriptMakesTheRowsOfTheLayout(t *testing.T) {
	s := newSession(t)
	s.must(Install(t.Context(), s.pg))
	got := string(s.exec(`SELECT concat_ws(' ', (TABLE unskew.layout), min(id), max(id) + 1, count(*),
		count(*) FILTER (WHERE epoch <> 0), max(id) FILTER (WHERE epoch <> 0) + 1) FROM unskew.guard`)[0][0])
	if want := fmt.Sprint(version, 0, rowCount, rowCount, Stripes, Stripes); got != want {
		t.Errorf("the version, the range and count of rows and those of stripes are %s, want %s", got, want)
	}
	if !strings.Contains(installSQL, newEpochSQL) {
		t.Error("installing and arming renew different rows")
	}
}
