package catalog

import "strings"

// indexOutside returns where want first stands in deparsed SQL outside all
// quotes and brackets, or -1.
func indexOutside(sql, want string) int {
	var quote byte
	depth := 0
	for i := range len(sql) {
		switch c := sql[i]; {
		case quote != 0:
			// A doubled quote closes and opens again.
			if c == quote {
				quote = 0
			}
		case depth == 0 && strings.HasPrefix(sql[i:], want):
			return i
		case c == '\'' || c == '"':
			quote = c
		case c == '(' || c == '[':
			depth++
		case c == ')' || c == ']':
			depth--
		}
	}
	return -1
}

// splitList cuts a comma-separated list into its items.
func splitList(list string) []string {
	var items []string
	for {
		i := indexOutside(list, ",")
		if i < 0 {
			return append(items, strings.Trim(list, blanks))
		}
		items = append(items, strings.Trim(list[:i], blanks))
		list = list[i+1:]
	}
}

const blanks = " \t\n\r\f\v"

// triggerCondition cuts the WHEN condition out of a CREATE TRIGGER statement.
// The server cannot deparse it alone, because it refers to two rows.
func triggerCondition(definition string) string {
	const when = " WHEN "
	start, end := indexOutside(definition, when), indexOutside(definition, " EXECUTE FUNCTION ")
	if start < 0 || end < start+len(when) {
		return Unreadable
	}
	return definition[start+len(when) : end]
}

// maxNameLength is where the server cuts names.
const maxNameLength = 63

// parseSearchPath reads a value of search_path as the server does. It is not
// SQL: only double quotes are special.
func parseSearchPath(value string) []string {
	var (
		schemas []string
		name    []byte
		quoted  bool
	)
	value += ","
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case quoted && strings.HasPrefix(value[i:], `""`):
			name = append(name, c)
			i++
		case c == '"' && (quoted || len(name) == 0):
			quoted = !quoted
		case quoted:
			name = append(name, c)
		case c == ',':
			end := min(len(name), maxNameLength)
			for end > 0 && end < len(name) && name[end]&0xc0 == 0x80 {
				end--
			}
			if end > 0 {
				schemas = append(schemas, string(name[:end]))
			}
			name = name[:0]
		case 'A' <= c && c <= 'Z':
			name = append(name, c+'a'-'A')
		case strings.IndexByte(blanks, c) < 0:
			name = append(name, c)
		}
	}
	return schemas
}
