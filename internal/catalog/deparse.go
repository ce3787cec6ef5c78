package catalog

import (
	"errors"
	"fmt"
	"slices"
)

// Unreadable stands in any field of SQL text for a definition that the server
// could not deparse, as when another session has locked its table. It is a
// syntax error wherever it is put, so whoever parses it widens.
const Unreadable = "<unreadable>"

// deparseBatch bounds the locks held at once, which fill a table of fixed size.
const deparseBatch = 256

// deparser says how to deparse one kind of definition.
type deparser struct {
	// catalog holds the object, and key is its OID there.
	catalog, key string
	expression   string
}

var (
	columnDefault   = &deparser{"pg_attrdef", "oid", "pg_get_expr(adbin, 0)"}
	generatedColumn = &deparser{"pg_attrdef", "oid", "pg_get_expr(adbin, adrelid)"}
	checkConstraint = &deparser{"pg_constraint", "oid", "pg_get_expr(conbin, conrelid)"}
	domainDefault   = &deparser{"pg_type", "oid", "COALESCE(pg_get_expr(typdefaultbin, 0), quote_literal(typdefault))"}
	indexKeys       = &deparser{"pg_index", "indexrelid", "pg_get_expr(indexprs, indrelid)"}
	indexPredicate  = &deparser{"pg_index", "indexrelid", "pg_get_expr(indpred, indrelid)"}
	partitionKeys   = &deparser{"pg_partitioned_table", "partrelid", "pg_get_expr(partexprs, partrelid)"}
	triggerWithWhen = &deparser{"pg_trigger", "oid", "pg_get_triggerdef(oid)"}
	viewQuery       = &deparser{"pg_rewrite", "oid", "pg_get_viewdef(ev_class)"}
	rewriteRule     = &deparser{"pg_rewrite", "oid", "pg_get_ruledef(oid)"}
	policyUsing     = &deparser{"pg_policy", "oid", "pg_get_expr(polqual, polrelid)"}
	policyCheck     = &deparser{"pg_policy", "oid", "pg_get_expr(polwithcheck, polrelid)"}
	functionBody    = &deparser{"pg_proc", "oid", "pg_get_function_sqlbody(oid)"}
	argumentDefault = &deparser{"pg_proc", "oid", "pg_get_expr(proargdefaults, 0)"}
)

// sql returns the place and text of each object that is not behind a lock, held or
// asked for, on its relation or on one that it depends on.
func (s *deparser) sql() string {
	return fmt.Sprintf(`WITH locked AS MATERIALIZED (
 SELECT relation FROM pg_lock_status() WHERE locktype = 'relation' AND mode = 'AccessExclusiveLock' AND pid IS DISTINCT FROM pg_backend_pid()
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
SELECT place, (SELECT %s FROM %s WHERE %s = wanted) FROM unnest($1::oid[], $2::oid[], $3::int[]) w(wanted, host, place)
WHERE host NOT IN (TABLE locked)
 AND NOT (SELECT count(*) > 0 FROM pg_depend WHERE classid = '%[2]s'::regclass AND objid = wanted AND refobjid::int8 IN (SELECT relation::int8 FROM locked))`,
		s.expression, s.catalog, s.key)
}

// definition is SQL text still to be asked of the server.
type definition struct {
	deparser *deparser
	object   uint32
	// relation is the one that deparsing it locks, or 0.
	relation uint32
	// store is given the text, or Unreadable. It reports whether it could use it.
	store func(text string) bool
}

func (l *loader) want(s *deparser, object, relation uint32, store func(string) bool) {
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

// deparse fetches the wanted definitions. A batch can fail even so, because a lock
// came later or an object has gone. What is left is then Unreadable.
func (l *loader) deparse() error {
	var err error
	for batch := range slices.Chunk(l.definitions, deparseBatch) {
		texts := make([]string, len(batch))
		if err == nil {
			err = run(l.conn, deparseQueries(batch, texts)...)
		}
		for i, d := range batch {
			if texts[i] == "" || !d.store(texts[i]) {
				d.store(Unreadable)
				l.incomplete = true
			}
		}
	}
	if broken := (*brokenError)(nil); errors.As(err, &broken) {
		return err
	}
	return nil
}

func deparseQueries(batch []definition, texts []string) (queries []query) {
	var done []*deparser
	for _, first := range batch {
		if slices.Contains(done, first.deparser) {
			continue
		}
		done = append(done, first.deparser)
		var objects, hosts, places []uint32
		for i, d := range batch {
			if d.deparser == first.deparser {
				objects, hosts, places = append(objects, d.object), append(hosts, d.relation), append(places, uint32(i))
			}
		}
		queries = append(queries, newQuery(first.deparser.sql(), intoPlaces(texts), oidArray(objects), oidArray(hosts), oidArray(places)))
	}
	return queries
}
