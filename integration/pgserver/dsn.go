package pgserver

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

var (
	keywordPair = regexp.MustCompile(`(?s)^\s*([^\s=]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)(?:[^\s\\]|\\.)*)|$)`)
	escapedChar = regexp.MustCompile(`(?s)\\(.)`)
)

func isURL(dsn string) bool {
	return strings.HasPrefix(dsn, "postgres://") || strings.HasPrefix(dsn, "postgresql://")
}

// toURL rewrites a key=value connection string as a URL.
func toURL(dsn string) (string, error) {
	if isURL(dsn) {
		return dsn, nil
	}
	result := "postgres:///"
	for strings.TrimSpace(dsn) != "" {
		match := keywordPair.FindStringSubmatch(dsn)
		if match == nil {
			// The text is left out, since it may hold a password.
			return "", errors.New("neither a postgres:// URL nor key=value pairs")
		}
		result = WithParam(result, match[1], escapedChar.ReplaceAllString(match[2]+match[3], "$1"))
		dsn = dsn[len(match[0]):]
	}
	return result, nil
}

// WithParam returns dsn, a URL or key=value pairs, with one parameter set.
func WithParam(dsn, key, value string) string {
	if !isURL(dsn) {
		return dsn + " " + key + "='" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value) + "'"
	}
	base, params := splitURL(dsn, key)
	return joinURL(base, append(params, escape(key)+"="+escape(value)))
}

// withDatabase points a URL at another database. It works on the text because
// net/url rejects some host lists that PostgreSQL accepts.
func withDatabase(dsn, name string) string {
	base, params := splitURL(dsn, "dbname", "database")
	scheme, rest, _ := strings.Cut(base, "://")
	authority, _, _ := strings.Cut(rest, "/")
	return joinURL(scheme+"://"+authority+"/"+escape(name), params)
}

// splitURL separates a URL's parameters from it, leaving out those named in drop.
func splitURL(dsn string, drop ...string) (base string, params []string) {
	base, query, _ := strings.Cut(dsn, "?")
	for param := range strings.SplitSeq(query, "&") {
		if key, _, _ := strings.Cut(param, "="); key != "" && !slices.Contains(drop, key) {
			params = append(params, param)
		}
	}
	return base, params
}

func joinURL(base string, params []string) string {
	if len(params) == 0 {
		return base
	}
	return base + "?" + strings.Join(params, "&")
}

// escape avoids "+" for a space, which libpq takes literally.
func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
