package engine

import (
	"context"
	"log/slog"
	"sync"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/queue"
	"github.com/unskew/unskew/internal/schema"
	"github.com/unskew/unskew/internal/telemetry"
)

// database is what all handles in this process share about one database.
type database struct {
	identity  string
	standby   bool
	certifier *conflict.Certifier
	auditor   *conflict.Certifier // observe mode's
	findings  telemetry.Findings
	updated   updatedColumns
	polled    polledTables
	guards    *guard.Store
	control   *control.Conn
	presence  *presence.Presence
	schema    *schema.Watcher
	queue     queue.Queue
	closed    chan struct{}

	users map[*Engine]int // guarded by databases.mu
}

var databases = struct {
	mu         sync.Mutex
	byIdentity map[string]*database
}{byIdentity: map[string]*database{}}

func newDatabase(config Config, server server) *database {
	conn := control.New(server.identity)
	db := &database{
		identity:  server.identity,
		standby:   server.standby,
		certifier: conflict.NewCertifier(config.MemoryLimit),
		auditor:   conflict.NewCertifier(config.MemoryLimit),
		control:   conn,
		schema:    schema.Watch(conn, config.SchemaInterval, config.Logger),
		closed:    make(chan struct{}),
		users:     map[*Engine]int{},
	}
	db.guards = guard.NewStore(conn, func() { db.schema.Invalidate(true) })
	db.presence = presence.New(conn, db.guards, db.termBegan)
	return db
}

func acquireDatabase(e *Engine, server server) *database {
	databases.mu.Lock()
	db := databases.byIdentity[server.identity]
	if db == nil {
		db = newDatabase(e.config, server)
		databases.byIdentity[server.identity] = db
	}
	if server.pooled {
		db.presence.NotePooler()
	}
	db.users[e]++
	first := db.users[e] == 1
	if first {
		db.presence.AddWish(e.config.Mode)
	}
	db.control.AddDialer(e.dialer, server.route)
	databases.mu.Unlock()
	if first && server.standby {
		e.config.Logger.Warn("unskew is connected to a standby: its reads are outside the promise")
	}
	return db
}

func (db *database) release(e *Engine) {
	databases.mu.Lock()
	if db.users[e]--; db.users[e] == 0 {
		delete(db.users, e)
		db.presence.RemoveWish(e.config.Mode)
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
		db.presence.Close()
		db.control.Close()
	}
}

// engines returns the handles that use the database.
func (db *database) engines() (all []*Engine) {
	databases.mu.Lock()
	defer databases.mu.Unlock()
	for e := range db.users {
		all = append(all, e)
	}
	return all
}

func (db *database) termBegan(from, to presence.Mode) {
	if from != presence.Auto {
		db.schema.Invalidate(true) // another process may have had the database meanwhile
	}
	if from == to {
		return
	}
	logged := map[*slog.Logger]bool{}
	for _, e := range db.engines() {
		if from != presence.Auto {
			e.recorder.ModeChanged(to.String())
		}
		logger, level := e.config.Logger, slog.LevelInfo
		if from == presence.Auto && (to == presence.Process || to == e.config.Mode) {
			level = slog.LevelDebug // what anyone would expect
		}
		if !logged[logger] {
			logged[logger] = true
			logger.Log(context.Background(), level, "unskew has changed its mode", "from", from.String(), "to", to.String())
		}
	}
}
