package wire

import (
	"bytes"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// The types of the messages that a server sends.
const (
	BindComplete         = '2'
	CloseComplete        = '3'
	CommandComplete      = 'C'
	CopyInResponse       = 'G'
	DataRow              = 'D'
	EmptyQueryResponse   = 'I'
	ErrorResponse        = 'E'
	NoData               = 'n'
	NoticeResponse       = 'N'
	NotificationResponse = 'A'
	ParameterDescription = 't'
	ParameterStatus      = 'S'
	ParseComplete        = '1'
	ReadyForQuery        = 'Z'
	RowDescription       = 'T'
)

// The transaction states that a ReadyForQuery reports.
const (
	Idle          = 'I'
	InTransaction = 'T'
	Failed        = 'E'
)

// AppendReady appends a ReadyForQuery.
func AppendReady(b []byte, status byte) []byte { return append(b, ReadyForQuery, 0, 0, 0, 5, status) }

// Status returns the transaction state in a ReadyForQuery.
func (m Message) Status() byte { return m[len(m)-1] }

// Width returns the number of fields in a DataRow or RowDescription.
func (m Message) Width() int {
	c := Cursor{Rest: m.Body()}
	return c.Uint16()
}

// AppendNarrowed appends a DataRow or RowDescription cut to its first fields,
// and returns a cursor over the others.
func AppendNarrowed(b []byte, m Message, fields int) ([]byte, Cursor) {
	const columnAttributesSize = 18
	c := Cursor{Rest: m.Body()}
	c.Uint16()
	all := c.Rest
	for range fields {
		if m.Type() == DataRow {
			c.Field()
		} else {
			_ = c.String()
			c.Take(columnAttributesSize)
		}
	}
	b, at := begin(b, m.Type())
	b = append(appendUint16(b, fields), all[:len(all)-len(c.Rest)]...)
	return finish(b, at), c
}

// RowCount returns the count that ends a CommandComplete's tag, if it has one.
func (m Message) RowCount() (int64, bool) {
	tag := bytes.TrimSuffix(m.Body(), []byte{0})
	n, err := strconv.ParseInt(string(tag[bytes.LastIndexByte(tag, ' ')+1:]), 10, 64)
	return n, err == nil
}

// DecodeError returns the error in an ErrorResponse.
func DecodeError(m Message) (*pgconn.PgError, error) {
	var response pgproto3.ErrorResponse
	if err := response.Decode(m.Body()); err != nil {
		return nil, ErrMalformed
	}
	return pgconn.ErrorResponseToPgError(&response), nil
}

// AppendError appends e as an ErrorResponse or a NoticeResponse.
func AppendError(b []byte, messageType byte, e *pgconn.PgError) []byte {
	number := func(n int32) string {
		if n == 0 {
			return ""
		}
		return strconv.Itoa(int(n))
	}
	b, at := begin(b, messageType)
	for _, field := range [...]struct {
		code byte
		text string
	}{
		{'S', e.Severity}, {'V', e.SeverityUnlocalized}, {'C', e.Code}, {'M', e.Message},
		{'D', e.Detail}, {'H', e.Hint}, {'P', number(e.Position)}, {'p', number(e.InternalPosition)},
		{'q', e.InternalQuery}, {'W', e.Where}, {'s', e.SchemaName}, {'t', e.TableName},
		{'c', e.ColumnName}, {'d', e.DataTypeName}, {'n', e.ConstraintName},
		{'F', e.File}, {'L', number(e.Line)}, {'R', e.Routine},
	} {
		if field.text != "" {
			// A NUL in a user's text would end the field early.
			b = append(append(b, field.code), bytes.ReplaceAll([]byte(field.text), []byte{0}, []byte{' '})...)
			b = append(b, 0)
		}
	}
	return finish(append(b, 0), at)
}
