package check

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/integration/footprints/internal/predict"
)

// table is a relation that stores rows: a partition or a child is one by itself.
type table struct {
	oid      uint32
	name     string
	id       conflict.TableID
	columns  []column
	writable bool
	// violations are conditions that hold if a constraint is broken which the
	// server does not enforce while triggers are off.
	violations []string

	rows    []row    // as committed; nil until read
	changes []Change // nil until drawn
}

type column struct {
	predict.Column
	name      string // quoted
	category  string // pg_type.typcategory
	generated bool
}

// The survey asks the server, so that it does not share the catalog package's mistakes.
const (
	surveyPrefix = "SET LOCAL search_path = pg_catalog;"
	columnsSQL   = surveyPrefix + `
		SELECT c.oid, c.oid::regclass, c.relkind = 'r' AND c.oid >= 16384, a.attname, quote_ident(a.attname), t.typcategory, a.attgenerated <> ''
		FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped JOIN pg_type t ON t.oid = a.atttypid
		WHERE (c.oid >= 16384 OR c.oid = 'pg_largeobject'::regclass) AND c.relkind IN ('r', 'm') AND c.relpersistence <> 't' AND c.relispopulated
		ORDER BY c.oid, a.attnum`
	violationsSQL = surveyPrefix + `
		SELECT k.conrelid, k.confrelid, CASE k.contype
			WHEN 'f' THEN format('EXISTS (SELECT FROM %s %s c WHERE ROW(%s) IS NOT NULL AND NOT EXISTS (SELECT FROM %s %s p WHERE (%s) = (%3$s)))',
				CASE c.relkind WHEN 'r' THEN 'ONLY' END, c.oid::regclass, own, CASE p.relkind WHEN 'r' THEN 'ONLY' END, p.oid::regclass, referenced)
			ELSE format('EXISTS (SELECT FROM %s c WHERE ROW(%s) IS NOT NULL GROUP BY %2$s HAVING count(*) > 1)', c.oid::regclass, own) END
		FROM pg_constraint k JOIN pg_class c ON c.oid = k.conrelid LEFT JOIN pg_class p ON p.oid = k.confrelid, LATERAL (
			SELECT string_agg('c.' || quote_ident(a.attname), ', ') own, string_agg('p.' || quote_ident(b.attname), ', ') referenced
			FROM unnest(k.conkey, k.confkey) u(own, referenced) JOIN pg_attribute a ON (a.attrelid, a.attnum) = (c.oid, u.own)
			LEFT JOIN pg_attribute b ON (b.attrelid, b.attnum) = (p.oid, u.referenced)) names
		WHERE k.conparentid = 0 AND (k.contype = 'f' OR k.contype IN ('p', 'u') AND k.condeferrable) ORDER BY k.oid`
	sequencesSQL = surveyPrefix + `
		SELECT format('SELECT pg_catalog.setval(%L, %s, %L);', seqrelid, coalesce(last, seqstart), last IS NOT NULL)
		FROM pg_sequence, pg_sequence_last_value(seqrelid) last`
	countersSQL = `
		SELECT pg_catalog.pg_stat_get_xact_numscans(t) + (SELECT coalesce(pg_catalog.sum(pg_catalog.pg_stat_get_xact_numscans(indexrelid)), 0) FROM pg_catalog.pg_index WHERE indrelid = t),
			pg_catalog.pg_stat_get_xact_tuples_inserted(t) + pg_catalog.pg_stat_get_xact_tuples_updated(t) + pg_catalog.pg_stat_get_xact_tuples_deleted(t),
			pg_catalog.pg_relation_filenode(t)
		FROM pg_catalog.unnest('{%s}'::pg_catalog.oid[]) t`
)

// survey learns whatever Apply has made stale.
func (s *Session) survey(ctx context.Context) error {
	if s.resetSequences == "" {
		result, err := s.exec(ctx, sequencesSQL)
		if err != nil {
			return err
		}
		s.resetSequences = ";"
		for _, r := range result.Rows {
			s.resetSequences += string(r[0])
		}
	}
	if s.tables != nil {
		return nil
	}
	layout, err := s.predictor.Layout(ctx)
	if err != nil {
		return err
	}
	columns, err := s.exec(ctx, columnsSQL)
	if err != nil {
		return err
	}
	violations, err := s.exec(ctx, violationsSQL)
	if err != nil {
		return err
	}
	var tables []*table
	var oids []string
	var known map[string]predict.Column
	for _, r := range columns.Rows {
		if len(oids) == 0 || oids[len(oids)-1] != string(r[0]) {
			t := &table{oid: parseOID(r[0]), name: string(r[1]), writable: r[2][0] == 't'}
			t.id, known = layout(t.oid)
			for _, v := range violations.Rows {
				from, _ := layout(parseOID(v[0]))
				if to, _ := layout(parseOID(v[1])); from == t.id || to == t.id {
					t.violations = append(t.violations, string(v[2]))
				}
			}
			tables, oids = append(tables, t), append(oids, string(r[0]))
		}
		t := tables[len(tables)-1]
		t.columns = append(t.columns, column{known[string(r[3])], string(r[4]), string(r[5]), r[6][0] == 't'})
	}
	s.tables, s.countersSQL = tables, fmt.Sprintf(countersSQL, strings.Join(oids, ","))
	return nil
}

func parseOID(text []byte) uint32 {
	oid, _ := strconv.ParseUint(string(text), 10, 32) // the server printed it
	return uint32(oid)
}
