package engine

import (
	"sync"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/schema"
)

// database is what all handles in this process share about one database.
type database struct {
	identity  string
	certifier *conflict.Certifier
	control   *control.Conn
	presence  *presence.Presence
	schema    *schema.Watcher
	gate      queue.Gate
	closed    chan struct{}

	users map[*Engine]int // guarded by databases.mu
}

var databases = struct {
	mu         sync.Mutex
	byIdentity map[string]*database
}{byIdentity: map[string]*database{}}

func acquireDatabase(e *Engine, server server) *database {
	databases.mu.Lock()
	defer databases.mu.Unlock()
	db := databases.byIdentity[server.identity]
	if db == nil {
		conn := control.New(server.identity)
		db = &database{
			identity:  server.identity,
			certifier: conflict.NewCertifier(e.config.MemoryLimit),
			control:   conn,
			presence:  presence.New(conn),
			schema:    schema.Watch(conn, e.config.SchemaInterval, e.config.Logger),
			closed:    make(chan struct{}),
			users:     map[*Engine]int{},
		}
		databases.byIdentity[server.identity] = db
	}
	if db.users[e]++; db.users[e] == 1 {
		db.control.AddDialer(e.dialer)
	}
	return db
}

func (db *database) release(e *Engine) {
	databases.mu.Lock()
	if db.users[e]--; db.users[e] == 0 {
		delete(db.users, e)
		db.control.RemoveDialer(e.dialer)
	}
	last := len(db.users) == 0
	if last {
		delete(databases.byIdentity, db.identity)
	}
	databases.mu.Unlock()
	if last {
		close(db.closed)
		db.schema.Close()
		db.control.Close()
	}
}
