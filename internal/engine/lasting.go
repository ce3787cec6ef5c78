package engine

import (
	"strings"

	"github.com/unskew/unskew/internal/stmt"
)

// SQL that could not be analysed may have done what a rollback does not undo. Before
// it runs again, the server is asked for signs of that.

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

// appendHidden adds the text and arguments of c, if they may hold SQL that was not analysed.
func (s *Session) appendHidden(texts []string, c *command) []string {
	if c.op != opExecute || c.statement == nil || !c.traits.Has(stmt.UnknownEffects) {
		return texts
	}
	if texts = append(texts, c.statement.Text); c.executes != nil {
		texts = append(texts, c.executes.Text)
	}
	for _, arg := range c.args.AppendTo(nil, c.types) {
		texts = append(texts, string(arg.Bytes))
	}
	return texts
}

func lastingEffectsArgs(texts []string, pid []byte) []stmt.Datum {
	const maxNameBytes = 63
	words, seen := []string{"unskew"}, map[string]bool{}
	for _, text := range texts {
		for word := range strings.FieldsFuncSeq(strings.ToLower(text), isNotInName) {
			if len(word) <= maxNameBytes && word[0] > '9' && !seen[word] {
				words, seen[word] = append(words, word), true
			}
		}
	}
	return []stmt.Datum{{Bytes: []byte(`{"` + strings.Join(words, `","`) + `"}`)}, {Bytes: pid}}
}

func isNotInName(c rune) bool {
	return c != '_' && (c < 'a' || c > 'z') && (c < '0' || c > '9')
}

// hiddenInRun returns what appendHidden does for all that the run has sent.
func (s *Session) hiddenInRun() (texts []string) {
	if s.tx.traits.Has(stmt.UnknownEffects) {
		for i := s.tx.first; i < min(s.next+1, len(s.work)); i++ {
			texts = s.appendHidden(texts, &s.work[i])
		}
	}
	return texts
}

// leftEffects follows the rollback, after which only a session's advisory locks remain.
func (s *Session) leftEffects(hidden []string) (bool, error) {
	if hidden == nil {
		return false, nil
	}
	row, err := s.ask(lastingEffectsSQL, lastingEffectsArgs(hidden, nil)...)
	if isServerError(err) {
		return true, nil
	}
	return row != nil, err
}
