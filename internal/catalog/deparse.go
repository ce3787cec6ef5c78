package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Unreadable stands in any field of SQL text for a definition that the server
// could not deparse, as when another session has locked its table. It is a
// syntax error wherever it is put, so whoever parses it widens.
const Unreadable = "<unreadable>"

const (
	// deparseBatch bounds the locks held at once, which fill a table of fixed size.
	deparseBatch = 256
	// deparseFailures bounds the time lost to locks that were not foreseen.
	deparseFailures = 16
)

// prepareToDeparse sets a lock timeout far below the usual deadlock_timeout,
// so that in a deadlock it is not the application that fails.
var prepareToDeparse = script(`SET LOCAL lock_timeout = '50ms'; SAVEPOINT deparse`)

// releaseLocks also clears an error.
var releaseLocks = script(`ROLLBACK TO deparse`)

// source says how to deparse one kind of definition.
type source struct {
	// catalog holds the object, and key is its OID there.
	catalog, key string
	expression   string
	// locks is set if deparsing locks the relations that the object depends on.
	locks bool
}

var (
	columnDefault   = &source{"pg_attrdef", "oid", "pg_get_expr(adbin, 0)", false}
	generatedColumn = &source{"pg_attrdef", "oid", "pg_get_expr(adbin, adrelid)", true}
	checkConstraint = &source{"pg_constraint", "oid", "pg_get_expr(conbin, conrelid)", true}
	domainDefault   = &source{"pg_type", "oid", "COALESCE(pg_get_expr(typdefaultbin, 0), quote_literal(typdefault))", false}
	indexKeys       = &source{"pg_index", "indexrelid", "pg_get_expr(indexprs, indrelid)", true}
	indexPredicate  = &source{"pg_index", "indexrelid", "pg_get_expr(indpred, indrelid)", true}
	partitionKeys   = &source{"pg_partitioned_table", "partrelid", "pg_get_expr(partexprs, partrelid)", true}
	plainTrigger    = &source{"pg_trigger", "oid", "pg_get_triggerdef(oid)", false}
	triggerWithWhen = &source{"pg_trigger", "oid", "pg_get_triggerdef(oid)", true}
	viewQuery       = &source{"pg_rewrite", "oid", "pg_get_viewdef(ev_class)", true}
	rewriteRule     = &source{"pg_rewrite", "oid", "pg_get_ruledef(oid)", true}
	policyUsing     = &source{"pg_policy", "oid", "pg_get_expr(polqual, polrelid)", true}
	policyCheck     = &source{"pg_policy", "oid", "pg_get_expr(polwithcheck, polrelid)", true}
	createFunction  = &source{"pg_proc", "oid", "pg_get_functiondef(oid)", true}
	functionBody    = &source{"pg_proc", "oid", "pg_get_function_sqlbody(oid)", true}
	argumentDefault = &source{"pg_proc", "oid", "pg_get_expr(proargdefaults, 0)", false}
)

// definition is SQL text still to be asked of the server.
type definition struct {
	source *source
	object uint32
	// relation is the one that the object belongs to, or 0.
	relation uint32
	// store is given the text, or Unreadable. It reports whether it could use it.
	store func(text string) bool
}

func (l *loader) want(s *source, object, relation uint32, store func(string) bool) {
	l.definitions = append(l.definitions, definition{s, object, relation, store})
}

func into(field *string) func(string) bool {
	return func(text string) bool {
		*field = text
		return true
	}
}

// intoEach stores a list of expressions, one in each field.
func intoEach(fields []*string) func(string) bool {
	return func(list string) bool {
		items := splitList(list)
		for i, field := range fields {
			*field = Unreadable
			if len(items) == len(fields) {
				*field = items[i]
			}
		}
		return len(items) == len(fields)
	}
}

// deparse fetches the wanted definitions. Those behind a lock that is held or
// asked for are skipped. A batch that fails all the same, because a lock came
// later or an object has gone, is halved until the rest of it can be read.
func (l *loader) deparse(ctx context.Context, pg *pgconn.PgConn) error {
	texts := make(map[*definition]string, len(l.definitions))
	batches := slices.Collect(slices.Chunk(l.definitions, deparseBatch))
	for failures := 0; len(batches) > 0 && failures < deparseFailures; {
		batch := batches[0]
		batches = batches[1:]
		err := run(ctx, pg, releaseLocks, query{deparseSQL(batch), func(r *row) {
			if i := r.int(); i >= 0 && i < len(batch) {
				texts[&batch[i]] = r.text()
			}
		}}, releaseLocks)
		if err == nil {
			continue
		}
		var refusal *pgconn.PgError
		if !errors.As(err, &refusal) || pg.IsClosed() || run(ctx, pg, releaseLocks) != nil {
			return err
		}
		failures++
		if half := len(batch) / 2; half > 0 {
			batches = append(batches, batch[:half], batch[half:])
		}
	}
	for i := range l.definitions {
		d := &l.definitions[i]
		if text := texts[d]; text == "" || !d.store(text) {
			d.store(Unreadable)
			l.Incomplete = true
		}
	}
	return nil
}

// deparseSQL returns a row for each definition that is not behind a lock: its
// place in batch, and its text.
func deparseSQL(batch []definition) string {
	var sources []*source
	wanted := map[*source][]string{}
	for i, d := range batch {
		if wanted[d.source] == nil {
			sources = append(sources, d.source)
		}
		wanted[d.source] = append(wanted[d.source], fmt.Sprintf("(%d, '%d'::oid, '%d'::oid)", i, d.object, d.relation))
	}
	var selects []string
	for _, s := range sources {
		sql := fmt.Sprintf("SELECT place, (SELECT %s FROM %s WHERE %s = wanted) FROM (VALUES %s) w(place, wanted, host)",
			s.expression, s.catalog, s.key, strings.Join(wanted[s], ", "))
		if s.locks {
			sql += fmt.Sprintf(" WHERE host NOT IN (TABLE locked) AND wanted NOT IN (SELECT objid FROM blocked WHERE classid = '%s'::regclass)", s.catalog)
		}
		selects = append(selects, sql)
	}
	return `WITH locked AS MATERIALIZED (
 SELECT relation FROM pg_locks WHERE locktype = 'relation' AND mode = 'AccessExclusiveLock'
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())),
blocked AS MATERIALIZED (
 SELECT classid, objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = ANY (ARRAY(TABLE locked)))
` + strings.Join(selects, "\nUNION ALL ")
}
