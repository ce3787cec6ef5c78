package backend

import (
	"strconv"

	"github.com/unskew/unskew/internal/stmt"
	"github.com/unskew/unskew/internal/wire"
)

// Prepared is a prepared statement of the caller's.
type Prepared struct {
	Name      string
	Statement *stmt.Statement
	Types     []uint32
	// Backslashes is set if it was read with standard_conforming_strings off.
	Backslashes bool
	// FromSQL marks one made by PREPARE, which is then the statement.
	FromSQL bool

	// Memo is for the client's own use.
	Memo any

	closed bool
	// twin names its copy on the server that has clause as hidden RETURNING.
	twin, clause string
}

// Prepared returns the caller's statement of that name, or nil if it is not known.
func (c *Conn) Prepared(name string) *Prepared { return c.prepared[name] }

// Remember follows the preparing of p.
func (c *Conn) Remember(p *Prepared) {
	c.Forget(p.Name)
	c.prepared[p.Name] = p
	c.own.named = c.own.named || p.Name != "" && !p.FromSQL && !c.Pooled
}

// Forget is always safe: a name that is not known is looked up on the server.
func (c *Conn) Forget(name string) {
	if p := c.prepared[name]; p != nil {
		p.closed = true
		c.own.discard(p.twin)
		delete(c.prepared, name)
	}
}

// ForgetAll follows a statement that dropped every prepared statement.
func (c *Conn) ForgetAll() {
	for name := range c.prepared {
		c.Forget(name)
	}
	c.own.discardAll()
}

// ForgetPreparedBySQL follows dynamic SQL, which may have replaced them.
func (c *Conn) ForgetPreparedBySQL() {
	for name, p := range c.prepared {
		if p.FromSQL {
			c.Forget(name)
		}
	}
}

// ownStatements names the statements that unskew prepares for itself.
type ownStatements struct {
	// named is set once the caller has used a name, and never behind a pooler.
	named   bool
	prefix  string
	count   int
	byKey   map[ownKey]string
	garbage []string // to be closed with the next batch
}

type ownKey struct {
	sql   string
	types uint64 // a hash of the arguments' types
}

func keyOf(sql string, types []uint32) ownKey {
	key := ownKey{sql: sql}
	for _, oid := range types {
		key.types = (key.types ^ uint64(oid)) * 0x9e3779b97f4a7c15
	}
	return key
}

const maxOwnStatements = 512

func (o *ownStatements) newName() string {
	o.count++
	return o.prefix + strconv.Itoa(o.count)
}

// name returns a new name, and what to call once the server knows it.
func (o *ownStatements) name(key ownKey) (string, func()) {
	name := o.newName()
	return name, func() {
		if len(o.byKey) >= maxOwnStatements {
			o.discardAll()
		}
		if o.byKey == nil {
			o.byKey = map[ownKey]string{}
		}
		o.discard(o.byKey[key])
		o.byKey[key] = name
	}
}

// nameTwin is name for p with a hidden RETURNING.
func (o *ownStatements) nameTwin(p *Prepared, clause string) (string, func()) {
	name := o.newName()
	return name, func() {
		o.discard(p.twin)
		p.twin, p.clause = name, clause
	}
}

func (o *ownStatements) discard(name string) {
	if name != "" {
		o.garbage = append(o.garbage, name)
	}
}

func (o *ownStatements) discardAll() {
	for _, name := range o.byKey {
		o.discard(name)
	}
	o.byKey = nil
}

func (o *ownStatements) appendCloses(b []byte) []byte {
	for _, name := range o.garbage {
		b = wire.AppendCloseStatement(b, name)
	}
	o.garbage = o.garbage[:0]
	return b
}
