package interleave

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/generate"
)

const stateSQL = "SELECT all_rows()"

// oracle judges a run by repeating its transactions, one at a time, on plain PostgreSQL.
type oracle struct {
	// admin fires no triggers, so that it can put the rows back.
	admin  *pgx.Conn
	serial *pgconn.PgConn
}

// install replaces the schema. Its helpers are functions so that the server keeps their plans.
func (o *oracle) install(ctx context.Context, s *generate.Schema) error {
	var reset strings.Builder
	var selects []string
	for _, table := range s.Stored {
		fmt.Fprintf(&reset, "DELETE FROM %s;\n", table)
		selects = append(selects, fmt.Sprintf("SELECT r.tableoid::regclass::text || r::text FROM %s r", table))
	}
	for i, seed := range s.Seeds {
		fmt.Fprintf(&reset, "IF seed = %d THEN %s; END IF;\n", i, seed)
	}
	script := fmt.Sprintf(`DROP SCHEMA IF EXISTS %s CASCADE; CREATE SCHEMA %[1]s; %s;
		CREATE FUNCTION reset_rows(seed int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN %s END $$;
		CREATE FUNCTION all_rows() RETURNS text LANGUAGE plpgsql AS $$ BEGIN
			RETURN (SELECT coalesce(string_agg(line, ' ' ORDER BY line COLLATE "C"), '') FROM (%s) AS lines (line));
		END $$`, generate.Namespace, strings.Join(s.DDL, ";\n"), &reset, strings.Join(selects, " UNION ALL "))
	if _, err := o.admin.Exec(ctx, script); err != nil {
		return fmt.Errorf("%w\n%s", err, script)
	}
	return nil
}

func (o *oracle) reset(ctx context.Context, seed int) error {
	_, err := o.admin.Exec(ctx, "SELECT reset_rows($1)", seed)
	return err
}

func (o *oracle) state(ctx context.Context) (state string, err error) {
	err = o.admin.QueryRow(ctx, stateSQL).Scan(&state)
	return state, err
}

// explains reports whether some serial order that respects real time gives the run's
// answers and final state. It holds all that committed, and any whose commit is unknown.
func (o *oracle) explains(ctx context.Context, seed int, run *played) (bool, error) {
	candidates := slices.DeleteFunc(slices.Clone(run.txns), func(p *player) bool { return p.outcome != committed && p.outcome != unknown })
	slices.SortFunc(candidates, func(a, b *player) int { return a.end - b.end }) // the likeliest order
	var search func(order, rest []*player) (bool, error)
	search = func(order, rest []*player) (bool, error) {
		for i, next := range rest {
			if slices.ContainsFunc(rest, func(p *player) bool { return p.outcome == committed && p.end < next.start }) {
				continue
			}
			if ok, err := search(append(slices.Clip(order), next), slices.Concat(rest[:i], rest[i+1:])); ok || err != nil {
				return ok, err
			}
		}
		if slices.ContainsFunc(rest, func(p *player) bool { return p.outcome == committed }) {
			return false, nil
		}
		if err := o.reset(ctx, seed); err != nil {
			return false, err
		}
		return o.repeats(ctx, script(run, order))
	}
	return search(nil, candidates)
}

// script lists what a serial run sends, with the replies that it must get.
func script(run *played, order []*player) (all []exchange) {
	control := func(sql string) exchange {
		return exchange{Request: client.Request{Statement: client.Statement{SQL: sql}}}
	}
	for _, p := range order {
		all = append(all, control("BEGIN"))
		for _, e := range run.trace {
			// A conflict that a savepoint caught had no effect, and told nothing.
			if e.txn == p.index && e.Action == client.Run && !e.reply.Conflict() {
				all = append(all, e)
			}
		}
		all = append(all, control("COMMIT"))
	}
	final := control(stateSQL)
	final.Query, final.reply.Rows = true, []string{run.state}
	return append(all, final)
}

// repeats sends the script in one round trip, and one more after each expected error.
func (o *oracle) repeats(ctx context.Context, script []exchange) (same bool, err error) {
	for same = true; same && err == nil && len(script) > 0; {
		n := 1 + slices.IndexFunc(script, func(e exchange) bool { return e.reply.Failed() && !e.reply.Lost })
		if n == 0 {
			n = len(script)
		}
		same, err = o.repeatsBatch(ctx, script[:n])
		script = script[n:]
	}
	if err == nil && o.serial.TxStatus() != 'I' {
		err = o.serial.Exec(ctx, "ROLLBACK").Close()
	}
	return same, err
}

func (o *oracle) repeatsBatch(ctx context.Context, script []exchange) (bool, error) {
	var batch pgconn.Batch
	for _, e := range script {
		args := make([][]byte, len(e.Args))
		for i, arg := range e.Args {
			if arg.As != client.Nil {
				args[i] = []byte(arg.Text)
			}
		}
		batch.ExecParams(e.SQL, args, nil, nil, nil)
	}
	results, err := o.serial.ExecBatch(ctx, &batch).ReadAll()
	failure := client.ReplyTo(err)
	if failure.Lost {
		return false, errors.Join(errors.New("the serial run failed"), err)
	}
	for i, e := range script {
		if i == len(results) || results[i].Err != nil {
			// Which of several violations is reported can depend on the order of rows.
			return e.reply.Failed() && !e.reply.Lost && errorClass(e.reply) == errorClass(failure), nil
		}
		if !e.reply.Lost && !agrees(e, results[i]) {
			return false, nil
		}
	}
	return true, nil
}

func agrees(e exchange, result *pgconn.Result) bool {
	if e.reply.Failed() {
		return false
	}
	if !e.Query {
		return e.reply.Count == result.CommandTag.RowsAffected()
	}
	rows := make([]string, len(result.Rows))
	for i, row := range result.Rows {
		columns := make([]string, len(row))
		for j, value := range row {
			if columns[j] = client.Null; value != nil {
				columns[j] = string(value)
			}
		}
		rows[i] = strings.Join(columns, client.Separator)
	}
	slices.Sort(rows)
	return slices.Equal(rows, e.reply.Rows)
}
