// Package regress reads PostgreSQL's regression scripts, keeping the statements that
// stay inside one database.
package regress

import (
	"os"
	"regexp"
	"strings"

	"github.com/unskew/unskew/integration/footprints/internal/predict"
)

// Statement is one that may be run.
type Statement struct {
	SQL string
	// Checked marks a query or a write. The others only build the schema.
	Checked bool
}

var (
	comments    = regexp.MustCompile(`^(?s:\s+|--[^\n]*|/\*.*?\*/)*`)
	sendsBuffer = regexp.MustCompile(`\\(g|gset|gexec|gdesc|gx|crosstabview)\b.*`)
	copiesIn    = regexp.MustCompile(`(?i)^\s*\\?copy\b.*\bfrom\s+stdin`)
	// Temporary objects are in no footprint, so they are made shared.
	temporary = regexp.MustCompile(`(?i)^(create(?:\s+or\s+replace)?)\s+temp(?:orary)?\b`)

	checked = regexp.MustCompile(`(?i)^(\(|(select|insert|update|delete|merge|with|values|table|call|do|refresh|truncate)\b)`)
	// Transaction control is left out, so each statement commits by itself.
	builds = regexp.MustCompile(`(?i)^(create|alter|drop|comment|(grant|revoke)\b[^;]*\bon|(re)?set\s+search_path)\b`)
	// outside errs towards skipping: it also looks in strings and function bodies.
	outside = regexp.MustCompile(`(?i)\b(` + strings.Join([]string{
		`copy`, `load`, `lo_import`, `lo_export`, `pg_(read|ls|stat|file|log|logical|current_logfile)(_\w+)?`,
		`language\s+'?(c|internal)`, `extension`, `tablespace`, `database`, `alter\s+system`, `on\s+parameter`,
		`subscription`, `publication`, `server`, `foreign\s+(data|table|schema)`, `dblink\w*`,
		`(create|alter|drop|set|on)\s+(role|user|group)`, `authorization`, `owned`, `set_config`,
		`pg_(terminate|cancel|reload|rotate|promote|switch|backup|create|drop|copy|wal|sleep|advisory|try_advisory|import|restore|clear)\w*`, `\w*replication\w*`,
		`(update|into|delete\s+from|table|truncate)\s+(only\s+)?pg_\w+`,
	}, "|") + `)\b`)
)

// Read returns the statements of a script that may be run.
func Read(path string) ([]Statement, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var statements []Statement
	for _, sql := range predict.Split(withoutPsql(string(text))) {
		sql = temporary.ReplaceAllString(comments.ReplaceAllString(sql, ""), "$1")
		if isChecked := checked.MatchString(sql); (isChecked || builds.MatchString(sql)) && !outside.MatchString(sql) {
			statements = append(statements, Statement{sql, isChecked})
		}
	}
	return statements, nil
}

// withoutPsql removes meta-commands, and COPY FROM STDIN with its data.
func withoutPsql(text string) string {
	var sql strings.Builder
	inData := false
	for line := range strings.Lines(text) {
		trimmed := strings.TrimSpace(line)
		switch {
		case copiesIn.MatchString(line):
			inData = true
		case inData && !strings.HasSuffix(trimmed, ";"): // a COPY that is meant to fail may have no data
			inData = trimmed != `\.`
		case sendsBuffer.MatchString(line):
			sql.WriteString(sendsBuffer.ReplaceAllString(line, ";"))
		case !strings.HasPrefix(trimmed, `\`):
			inData = false
			sql.WriteString(line)
		}
	}
	return sql.String()
}
