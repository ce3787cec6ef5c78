package main

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/unskew/unskew/integration/internal/regress"
)

const (
	// firstUserOID starts the identifiers that differ from one database to the next.
	firstUserOID = 16384
	patience     = 30 * time.Second
	shownBytes   = 200
)

// answer is all that is compared of a step.
type answer struct {
	// outline has the descriptions, command tags, SQLSTATEs and transaction status.
	outline   string
	digest    uint64 // of the rows
	firstRows string
}

func (a answer) String() string {
	return fmt.Sprintf("%s rows %x %s", a.outline, a.digest, a.firstRows)
}

// transcript gathers an answer.
type transcript struct {
	conn          *pgconn.PgConn
	input         string
	outline, rows strings.Builder
	failed        bool
}

// ask sends a step as pgx does in simple_protocol or in describe_exec.
func ask(ctx context.Context, conn *pgconn.PgConn, step regress.Step, protocol string) answer {
	if conn.IsClosed() {
		return answer{outline: "no connection"}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	t := &transcript{conn: conn, input: step.Input}
	var err error
	if protocol == simple || step.Several || strings.HasPrefix(strings.ToLower(step.SQL), "copy") {
		err = t.exchange(ctx, &pgproto3.Query{String: step.SQL})
	} else if err = t.exchange(ctx, &pgproto3.Parse{Query: step.SQL}, &pgproto3.Describe{ObjectType: 'S'}, &pgproto3.Sync{}); err == nil && !t.failed {
		err = t.exchange(ctx, &pgproto3.Bind{}, &pgproto3.Describe{ObjectType: 'P'}, &pgproto3.Execute{}, &pgproto3.Sync{})
	}
	if err != nil {
		t.notef("connection lost: %v", errors.Join(err, conn.Close(ctx)))
	}
	rows, digest := t.rows.String(), fnv.New64a()
	_, _ = digest.Write([]byte(rows))
	return answer{t.outline.String(), digest.Sum64(), strings.Clone(rows[:min(len(rows), shownBytes)])}
}

func (t *transcript) notef(format string, args ...any) { fmt.Fprintf(&t.outline, format+"; ", args...) }

func (t *transcript) send(messages ...pgproto3.FrontendMessage) error {
	for _, m := range messages {
		t.conn.Frontend().Send(m)
	}
	return t.conn.Frontend().Flush()
}

// exchange sends messages, and takes the answers up to a ReadyForQuery.
func (t *transcript) exchange(ctx context.Context, messages ...pgproto3.FrontendMessage) error {
	err := t.send(messages...)
	for err == nil {
		var m pgproto3.BackendMessage
		m, err = t.conn.ReceiveMessage(ctx)
		switch m := m.(type) {
		case *pgproto3.ParameterDescription:
			for _, oid := range m.ParameterOIDs {
				t.notef("parameter %d", min(oid, firstUserOID))
			}
		case *pgproto3.RowDescription:
			t.notef("%d columns", len(m.Fields))
			for _, f := range m.Fields {
				t.notef("%s %d.%d %d/%d/%d/%d", f.Name, min(f.TableOID, firstUserOID), f.TableAttributeNumber,
					min(f.DataTypeOID, firstUserOID), f.DataTypeSize, f.TypeModifier, f.Format)
			}
		case *pgproto3.DataRow:
			for _, value := range m.Values {
				if value == nil {
					t.rows.WriteString("NULL")
				} else {
					fmt.Fprintf(&t.rows, "%q", value)
				}
			}
			t.rows.WriteByte('|')
		case *pgproto3.CopyData:
			fmt.Fprintf(&t.rows, "%q|", m.Data)
		case *pgproto3.CopyInResponse:
			err = t.send(&pgproto3.CopyData{Data: []byte(t.input)}, &pgproto3.CopyDone{})
		case *pgproto3.CommandComplete:
			t.notef("%s", m.CommandTag)
		case *pgproto3.ErrorResponse:
			t.failed = true
			t.notef("error %s", m.Code)
		case *pgproto3.ReadyForQuery:
			t.notef("status %c", m.TxStatus)
			return nil
		}
	}
	return err
}
