package syntax

import "github.com/unskew/unskew/internal/stmt"

// The settings that are modes of the current transaction.
const (
	isolationSetting  = "transaction_isolation"
	readOnlySetting   = "transaction_read_only"
	deferrableSetting = "transaction_deferrable"
)

func classifySet(s *stmt.Statement, c *cursor) {
	if c.token.Is("constraints") {
		return // runs deferred triggers
	}
	if ahead := *c; ahead.takeAny("local", "session") && !continuesSetting(ahead.token) {
		*c = ahead
	}
	if ahead := *c; ahead.take("transaction") && !continuesSetting(ahead.token) {
		if ahead.take("snapshot") {
			if ahead.token.Kind == String {
				refuse(s, "SET TRANSACTION SNAPSHOT is not supported")
			}
		} else if !ahead.done() {
			setModes(s, &ahead, stmt.SetTransaction, "SET")
		}
		return
	}
	switch name := settingName(c); {
	case !isTransactionMode(name):
		s.Kind, s.ChangesScope = stmt.Setting, changesScope(name)
	case c.take("from", "current"):
		if c.done() {
			s.Kind, s.Tag = stmt.SetTransaction, "SET"
		}
	case c.takeAny("to", "="):
		assignMode(s, c, name)
	}
}

func classifyReset(s *stmt.Statement, c *cursor) {
	name := isolationSetting
	if !c.take("transaction", "isolation", "level") {
		name = settingName(c)
	}
	if !isTransactionMode(name) {
		s.Kind, s.ChangesScope = stmt.Setting, changesScope(name)
	} else if c.done() {
		setMode(s, name, stmt.Off, "RESET")
	}
}

// continuesSetting reports whether the word before t was the name of a setting,
// and so not a keyword.
func continuesSetting(t Token) bool { return t.IsAny(".", "=", "to", "from") }

// settingName reads the name of a setting, whose case does not count even in
// quotes. It returns "" for a dotted name, which the server leaves to extensions.
func settingName(c *cursor) string {
	if name := c.advance().Name(); !c.token.Is(".") {
		return fold(name)
	}
	return ""
}

func isTransactionMode(name string) bool {
	return name == isolationSetting || name == readOnlySetting || name == deferrableSetting
}

// changesScope takes a setting's name, or the keyword that stands in its place.
func changesScope(name string) bool {
	switch name {
	case "search_path", "schema", "role", "session_authorization", "session", "authorization",
		"client_encoding", "names", "all", "characteristics", "default_transaction_isolation":
		return true
	}
	return false
}

// assignMode reads the value in SET name = value, for a transaction mode.
func assignMode(s *stmt.Statement, c *cursor, name string) {
	negative := c.token.Is("-")
	signed := c.takeAny("+", "-")
	t := c.advance()
	if !c.done() || signed && t.Kind != Number {
		return
	}
	value := t.Name()
	switch t.Kind {
	case String:
		var ok bool
		if value, ok = stringValue(t.Text, c.lexer.backslashEscapes); !ok {
			refuse(s, "the value for "+name+" has an escape that is not understood")
			return
		}
	case Number:
		if n, ok := integerValue(t.Text); ok && n == 0 {
			value = "0"
		} else if ok && n == 1 && !negative {
			value = "1"
		}
	}
	switch value = fold(value); {
	case t.Is("default"):
		setMode(s, name, stmt.Off, "SET")
	case name != isolationSetting:
		if state := stmt.ParseSwitch(value); state != stmt.Unsaid {
			setMode(s, name, state, "SET")
		}
	case value == "serializable", value == "repeatable read":
		s.Kind, s.Tag, s.Modes.Fixed = stmt.SetTransaction, "SET", stmt.On
	case value == "read committed", value == "read uncommitted":
		s.Kind, s.Tag, s.Modes.Fixed = stmt.SetTransaction, "SET", stmt.Off
	}
}

func setMode(s *stmt.Statement, name string, state stmt.Switch, tag string) {
	s.Kind, s.Tag = stmt.SetTransaction, tag
	switch name {
	case readOnlySetting:
		s.Modes.ReadOnly = state
	case deferrableSetting:
		s.Modes.Deferrable = state
	}
}
