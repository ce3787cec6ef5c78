package stale

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/rowlock"
	"github.com/unskew/unskew/internal/stmt"
)

// serverSnapshot is a snapshot as the server prints it: xmin:xmax:running.
type serverSnapshot string

// parts returns the oldest transaction that was running, the first that had not
// begun, and those between that were running.
func (s serverSnapshot) parts() (xmin, xmax uint64, running []uint64) {
	for i, field := range strings.FieldsFunc(string(s), func(c rune) bool { return c == ':' || c == ',' }) {
		switch id, _ := strconv.ParseUint(field, 10, 64); i {
		case 0:
			xmin = id
		case 1:
			xmax = id
		default:
			running = append(running, id)
		}
	}
	return xmin, xmax, running
}

func writtenSince(id uint64) string {
	return fmt.Sprintf("pg_catalog.age(xmin) <= pg_catalog.age('%d'::pg_catalog.xid)", uint32(id))
}

// rowCount counts some rows as they are now.
type rowCount struct {
	rows int
	// unseen were written after a snapshot. recent may have been: a snapshot does
	// not list the subtransactions that were running.
	unseen, recent int
}

// witness looks at the database as it is now, for a run that is tied to its snapshot.
type witness struct{ conn *control.Conn }

// ask gives up soon, since the connection is shared and a table may be large or locked.
func (w witness) ask(sql string, args ...stmt.Datum) ([][][]byte, error) {
	return w.askWithin("250ms", sql, args...)
}

func (w witness) askWithin(limit, sql string, args ...stmt.Datum) (rows [][][]byte, err error) {
	values, types, formats := make([][]byte, len(args)), make([]uint32, len(args)), make([]int16, len(args))
	for i, arg := range args {
		if values[i], types[i] = arg.Bytes, arg.Type; arg.Binary {
			formats[i] = 1
		}
	}
	err = w.conn.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		var batch pgconn.Batch
		batch.ExecParams(`SELECT pg_catalog.set_config('statement_timeout', $1, true),
			pg_catalog.set_config('row_security', 'off', true), pg_catalog.set_config('jit', 'off', true)`, [][]byte{[]byte(limit)}, nil, nil, nil)
		batch.ExecParams(sql, values, types, formats, nil)
		results, err := pg.ExecBatch(ctx, &batch).ReadAll()
		if err == nil {
			rows = results[len(results)-1].Rows
		}
		return err
	})
	return rows, err
}

func (w witness) count(rows rowlock.Rows, since serverSnapshot) (rowCount, error) {
	xmin, xmax, running := since.parts()
	unseen := writtenSince(xmax)
	for _, id := range running {
		unseen += fmt.Sprintf(" OR xmin = '%d'::pg_catalog.xid", uint32(id))
	}
	answer, err := w.ask("SELECT pg_catalog.count(*), pg_catalog.count(*) FILTER (WHERE "+unseen+
		"), pg_catalog.count(*) FILTER (WHERE "+writtenSince(xmin)+") FROM "+rows.From, rows.Args...)
	if err != nil {
		return rowCount{}, err
	}
	return rowCount{numberOf(answer[0][0]), numberOf(answer[0][1]), numberOf(answer[0][2])}, nil
}

// anyRecent reports whether one of the rows may have been written after a snapshot.
func (w witness) anyRecent(rows rowlock.Rows, since serverSnapshot) (bool, error) {
	xmin, _, _ := since.parts()
	answer, err := w.ask("SELECT FROM "+rows.From+" AND "+writtenSince(xmin)+" LIMIT 1", rows.Args...)
	return len(answer) > 0, err
}

// anyCommit reports whether anything at all may have committed after a snapshot.
func (w witness) anyCommit(since serverSnapshot) bool {
	answer, err := w.ask(`SELECT FROM (
		SELECT pg_catalog.txid_snapshot_xip($1) UNION ALL
		SELECT pg_catalog.generate_series(pg_catalog.txid_snapshot_xmax($1), pg_catalog.txid_snapshot_xmax(pg_catalog.txid_current_snapshot()) - 1)
	) later(id) WHERE pg_catalog.txid_status(id) = 'committed' LIMIT 1`, stmt.Datum{Bytes: []byte(since)})
	return err != nil || len(answer) > 0
}

func numberOf(field []byte) int {
	n, _ := strconv.Atoi(string(field))
	return n
}
