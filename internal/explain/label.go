package explain

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/unskew/unskew/internal/replay"
	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/telemetry"
)

// labelSeparator divides an access's Statement from the call site and values
// that may follow it. SQL cannot hold it.
const labelSeparator = "\x00"

const maxValuesBytes = 200

// plumbing is the start of the names of functions that only pass SQL along.
var plumbing = []string{
	"runtime.", "io.", "reflect.", "database/sql.", "github.com/jackc/",
	"github.com/unskew/unskew/internal/", "github.com/unskew/unskew/driver.", "github.com/unskew/unskew/retry.",
	"gorm.io/", "github.com/jmoiron/sqlx.", "entgo.io/", "github.com/uptrace/bun",
}

// CallSite returns where the application called. pgx reads on the caller's goroutine.
func CallSite() string {
	var callers [64]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers[:])])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if frame.File != "" && !slices.ContainsFunc(plumbing, func(prefix string) bool { return strings.HasPrefix(frame.Function, prefix) }) {
			return frame.File + ":" + strconv.Itoa(frame.Line)
		}
	}
	return ""
}

// Labeler makes the text that an access keeps of its statement.
type Labeler struct {
	// Values adds the arguments and literals.
	Values bool
	types  *pgtype.Map
}

// Label returns what explanations are to know of c.
func (l *Labeler) Label(c *replay.Command, args []stmt.Datum) string {
	label := c.Statement.Shape + labelSeparator + c.Site
	if !l.Values {
		return label
	}
	if l.types == nil {
		l.types = pgtype.NewMap()
	}
	const maxValues = 16
	var values []string
	for i, arg := range args[:min(len(args), maxValues)] {
		values = append(values, fmt.Sprintf("$%d = %s", i+1, l.formatDatum(arg)))
	}
	for _, literal := range c.Statement.Literals[:min(len(c.Statement.Literals), maxValues)] {
		values = append(values, fmt.Sprintf("literal %.60q", literal.Value))
	}
	return label + labelSeparator + telemetry.Line(strings.Join(values, ", "), maxValuesBytes)
}

func (l *Labeler) formatDatum(d stmt.Datum) string {
	if d.Bytes == nil {
		return "NULL"
	}
	if !d.Binary {
		return fmt.Sprintf("%.60q", d.Bytes)
	}
	if t, ok := l.types.TypeForOID(d.Type); ok && len(d.Bytes) <= maxValuesBytes {
		if value, err := t.Codec.DecodeDatabaseSQLValue(l.types, d.Type, pgtype.BinaryFormatCode, d.Bytes); err == nil {
			return fmt.Sprintf("%.60q", fmt.Sprint(value))
		}
	}
	return fmt.Sprintf("(%d bytes)", len(d.Bytes))
}
