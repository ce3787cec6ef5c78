package replay

import (
	"strings"

	"github.com/unskew/unskew/internal/stmt"
)

// lastingEffectsSQL follows the words in $1 through the routines and triggers
// that they name. It returns a row if they lead to a function with such effects, or
// to dynamic SQL while the server process $2, by default its own, has an advisory lock.
const lastingEffectsSQL = `WITH RECURSIVE words(word) AS (
		SELECT pg_catalog.unnest($1::pg_catalog.text[]) COLLATE "C"
		UNION
		SELECT pg_catalog.regexp_split_to_table(pg_catalog.lower(source), '\W+') FROM words, LATERAL (
			SELECT prosrc COLLATE "C" FROM pg_catalog.pg_proc WHERE proname = word::pg_catalog.name AND oid >= 16384
			UNION ALL
			SELECT p.prosrc FROM pg_catalog.pg_class c JOIN pg_catalog.pg_trigger ON tgrelid = c.oid JOIN pg_catalog.pg_proc p ON p.oid = tgfoid
			WHERE relname = word::pg_catalog.name AND NOT tgisinternal
		) named(source)
	)
	SELECT true FROM words WHERE word ~ '^(pg_(try_)?advisory_(un)?lock|dblink|setval$|pg_(cancel|terminate)_backend$|pg_logical_emit_message$|lo_export$)'
	OR EXISTS (SELECT FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_language l ON l.oid = prolang
		WHERE proname = word::pg_catalog.name AND p.oid >= 16384 AND provolatile = 'v' AND NOT lanpltrusted
		AND proname !~ '^(uuid_generate_|gen_random_|gen_salt$|pgp_)')
	OR word = 'execute' AND EXISTS (SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND granted
		AND pid = COALESCE($2, pg_catalog.pg_backend_pid()) AND NOT (objsubid = 2 AND classid::pg_catalog.int8 >> 8 = 7695987))
	LIMIT 1`

// Hidden is the text and arguments of statements, where they may hold SQL that was
// not analysed. That may have done what a rollback does not undo.
type Hidden []string

// Add takes in c, if it is such a statement.
func (h *Hidden) Add(c *Command) {
	if c.Op != Execute || c.Statement == nil || !c.Traits.Has(stmt.UnknownEffects) {
		return
	}
	if *h = append(*h, c.Statement.Text); c.Executes != nil {
		*h = append(*h, c.Executes.Text)
	}
	for _, arg := range c.Args.AppendTo(nil, c.Types) {
		*h = append(*h, string(arg.Bytes))
	}
}

// Hidden returns what there is in all that the run has sent.
func (l *Log) Hidden() (h Hidden) {
	for i := l.First; i < min(l.Next+1, len(l.Commands)); i++ {
		h.Add(&l.Commands[i])
	}
	return h
}

// EffectsQuery returns a query that has a row if there are signs of lasting effects.
// pid is the server process that ran the statements, or nil for the one that is asked.
func (h Hidden) EffectsQuery(pid []byte) (string, []stmt.Datum) {
	const maxNameBytes = 63
	words, seen := []string{"unskew"}, map[string]bool{}
	for _, text := range h {
		for word := range strings.FieldsFuncSeq(strings.ToLower(text), isNotInName) {
			if len(word) <= maxNameBytes && word[0] > '9' && !seen[word] {
				words, seen[word] = append(words, word), true
			}
		}
	}
	return lastingEffectsSQL, []stmt.Datum{{Bytes: []byte(`{"` + strings.Join(words, `","`) + `"}`)}, {Bytes: pid}}
}

func isNotInName(c rune) bool {
	return c != '_' && (c < 'a' || c > 'z') && (c < '0' || c > '9')
}
