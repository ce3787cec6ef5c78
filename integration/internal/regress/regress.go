// Package regress reads PostgreSQL's regression scripts, keeping the statements that
// stay inside a scratch server, or inside one database.
package regress

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/unskew/unskew/analyzer"
	"github.com/unskew/unskew/internal/stmt"
)

// Setup is the script that, from PostgreSQL 15, creates the tables that the others share.
const Setup = "test_setup.sql"

// Statement is one that may be run.
type Statement struct {
	SQL string
	// Checked marks a query or a write. The others only build the schema.
	Checked bool
}

// Step is what psql would send in one piece.
type Step struct {
	SQL string
	// Several marks statements that the script joins with \;.
	Several bool
	// Input is the data of a COPY FROM STDIN.
	Input string
}

func anyOf(patterns ...string) *regexp.Regexp {
	return regexp.MustCompile(`(?i)\b(` + strings.Join(patterns, "|") + `)\b`)
}

var (
	comments    = regexp.MustCompile(`^(?s:\s+|--[^\n]*|/\*.*?\*/)*`)
	sendsBuffer = regexp.MustCompile(`\\(g|gset|gexec|gdesc|gx|crosstabview)\b.*`)
	copiesIn    = regexp.MustCompile(`(?i)^\s*\\?copy\b.*\bfrom\s+stdin`)
	namesData   = regexp.MustCompile(`^\\set filename :abs_srcdir '/data/(\w+\.\w+)'`)
	copiesData  = regexp.MustCompile(`(?i)^(copy \w+ from ):'filename';`)
	// Temporary objects are in no footprint, so they are made shared.
	temporary = regexp.MustCompile(`(?i)^(create(?:\s+or\s+replace)?)\s+temp(?:orary)?\b`)

	checked = regexp.MustCompile(`(?i)^(\(|(select|insert|update|delete|merge|with|values|table|call|do|refresh|truncate)\b)`)
	// Transaction control is left out, so each statement commits by itself.
	builds = regexp.MustCompile(`(?i)^(create|alter|drop|comment|(grant|revoke)\b[^;]*\bon|(re)?set\s+search_path)\b`)

	// These err towards skipping: they also look in strings and function bodies.
	outsideServer = anyOf(
		`copy`, `program`, `load`, `lo_import`, `lo_export`, `pg_(read|ls|stat|file|log|logical|current_logfile)(_\w+)?`,
		`language\s+['"]?(c|internal)`, `extension`, `tablespace`, `database`, `alter\s+system`, `on\s+parameter`,
		`subscription`, `server`, `foreign\s+(data|table|schema)`, `dblink\w*`,
		`pg_(terminate|cancel|reload|rotate|promote|switch|backup|create|drop|copy|wal|sleep|import|restore|clear)\w*`, `\w*replication\w*`,
		`(update|into|delete\s+from|table|truncate)\s+(only\s+)?(pg_catalog\.)?pg_\w+`,
	)
	outsideDatabase = anyOf(
		`copy`, `publication`, `(create|alter|drop|set|on)\s+(role|user|group)`, `authorization`, `owned`, `set_config`,
		`pg_(try_)?advisory\w*`,
	)
	// copiesWithClient captures all but the verb of a COPY that names no file.
	copiesWithClient = regexp.MustCompile(`(?is)^copy\b((?:[^'$]*|\s*\(.*\)\s*)\b(?:from|to)\s+std(?:in|out)\b.*)`)
)

// Scripts returns the paths of the scripts in a src/test/regress folder whose names
// match a regular expression.
func Scripts(folder, names string) ([]string, error) {
	wanted, err := regexp.Compile(names)
	if err != nil {
		return nil, err
	}
	paths, err := filepath.Glob(filepath.Join(folder, "sql", "*.sql"))
	if err != nil {
		return nil, err
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no sql/*.sql", folder)
	}
	return slices.DeleteFunc(paths, func(path string) bool { return !wanted.MatchString(filepath.Base(path)) }), nil
}

// Read returns the statements of a script that stay inside one database.
func Read(path string) ([]Statement, error) {
	steps, _, err := Steps(path)
	var statements []Statement
	for _, step := range steps {
		sql := temporary.ReplaceAllString(step.SQL, "$1")
		if isChecked := checked.MatchString(sql); (isChecked || builds.MatchString(sql)) && !step.Several && !outsideDatabase.MatchString(sql) {
			statements = append(statements, Statement{sql, isChecked})
		}
	}
	return statements, err
}

// Steps returns the steps of a script that stay inside the server, and how many do not.
func Steps(path string) (steps []Step, skipped int, err error) {
	all, err := parse(path)
	for _, step := range all {
		if outsideServer.MatchString(copiesWithClient.ReplaceAllString(step.SQL, "$1")) {
			skipped++
		} else {
			steps = append(steps, step)
		}
	}
	return steps, skipped, err
}

// parse drops meta-commands. A COPY from the data folder beside the scripts becomes
// one from STDIN.
func parse(path string) ([]Step, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var (
		steps    []Step
		sql      strings.Builder
		dataFile string
		input    *string // set while in the data of a COPY
	)
	addCopy := func(line string) *string {
		steps = append(steps, split(sql.String())...)
		sql.Reset()
		steps = append(steps, Step{SQL: strings.TrimRight(strings.TrimLeft(line, ` \`), ";")})
		return &steps[len(steps)-1].Input
	}
	for line := range strings.Lines(string(text)) {
		trimmed := strings.TrimSpace(line)
		switch {
		case copiesIn.MatchString(line):
			input = addCopy(trimmed)
		case input != nil && trimmed == `\.`:
			input = nil
		case input != nil && !strings.HasSuffix(trimmed, ";"): // a COPY that is meant to fail may have no data
			*input += line
		case strings.HasPrefix(line, `\set filename`):
			if dataFile = ""; namesData.MatchString(line) {
				dataFile = namesData.FindStringSubmatch(line)[1]
			}
		case dataFile != "" && copiesData.MatchString(line):
			data, err := os.ReadFile(filepath.Join(filepath.Dir(path), "..", "data", dataFile))
			if err != nil {
				return nil, err
			}
			input = nil
			*addCopy(copiesData.FindStringSubmatch(line)[1] + "STDIN") = string(data)
		case sendsBuffer.MatchString(line):
			sql.WriteString(sendsBuffer.ReplaceAllString(line, ";"))
		case !strings.HasPrefix(trimmed, `\`):
			input = nil
			sql.WriteString(line)
		}
	}
	return append(steps, split(sql.String())...), nil
}

func split(sql string) (steps []Step) {
	joined := ""
	for _, s := range analyzer.New(nil).Split(sql, false) {
		if s.Kind == stmt.Empty {
			continue
		}
		text := comments.ReplaceAllString(s.Text[:s.End], "")
		if before, joins := strings.CutSuffix(text, `\`); joins {
			joined += before + "; "
			continue
		}
		steps, joined = append(steps, Step{SQL: joined + text, Several: joined != ""}), ""
	}
	return steps
}
