package proxy

import (
	"strings"
	"sync"
)

// Moment says where a Trap stops a statement.
type Moment string

const (
	// Before keeps the statement, and all that follows it, from the server.
	Before Moment = "before"
	// During springs once the statement is sent, and withholds the answer.
	During Moment = "during"
	// After springs once the server has answered, and withholds that answer.
	After Moment = "after"
)

// Match chooses a statement by its SQL, whether it is sent as a simple query or
// bound by name. Calls are never concurrent.
type Match func(sql string) bool

// Statement matches the given SQL, in any letter case.
func Statement(want string) Match {
	return func(sql string) bool { return strings.EqualFold(sql, want) }
}

// Nth matches the nth statement that any connection runs, counting from 1.
func Nth(n int) Match {
	return func(string) bool {
		n--
		return n == 0
	}
}

// Trap stops one connection at one statement, until Resume or Cut.
type Trap struct {
	proxy           *Proxy
	moment          Moment
	match           Match
	sprung, resumed chan struct{}
	spring, resume  func()

	mu   sync.Mutex
	link *link // once claimed
	sql  string
}

// Arm sets a trap for the next statement that matches, in place of any trap that
// has yet to catch one.
func (p *Proxy) Arm(moment Moment, match Match) *Trap {
	t := &Trap{proxy: p, moment: moment, match: match, sprung: make(chan struct{}), resumed: make(chan struct{})}
	t.spring = sync.OnceFunc(func() { close(t.sprung) })
	t.resume = sync.OnceFunc(func() { close(t.resumed) })
	p.armed.Store(t)
	return t
}

func (t *Trap) claim(l *link, sql string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.match(sql) || !t.proxy.armed.CompareAndSwap(t, nil) {
		return false
	}
	t.link, t.sql = l, sql
	return true
}

func (t *Trap) wait() {
	select {
	case <-t.resumed:
	case <-t.proxy.closed:
	}
}

// Sprung is closed when the trap's moment has come. SQL, Cut and CutClient are
// for use after that.
func (t *Trap) Sprung() <-chan struct{} { return t.sprung }

// SQL returns the statement that was caught.
func (t *Trap) SQL() string { return t.sql }

// Resume lets through what was held, or disarms a trap that has caught nothing.
func (t *Trap) Resume() {
	t.proxy.armed.CompareAndSwap(t, nil)
	t.resume()
}

// Cut closes both ends of the connection, and drops what was held.
func (t *Trap) Cut() {
	t.link.cut()
	t.resume()
}

// CutClient closes the client's end only. If the trap holds a statement, the
// server notices nothing, and still gets the statement on Resume.
func (t *Trap) CutClient() { _ = t.link.client.Close() }
