package engine

import (
	"context"
	"log/slog"
	"sync"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/contention"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/mode/cluster"
	"github.com/unskew/unskew/internal/mode/locking"
	"github.com/unskew/unskew/internal/mode/process"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/schema"
	"github.com/unskew/unskew/internal/telemetry"
)

// Database is what all handles in this process share about one database.
type Database struct {
	Control    *control.Conn
	Presence   *presence.Presence
	Schema     *schema.Watcher
	Contention contention.Shared
	// Closed is closed when the last user has let go.
	Closed chan struct{}

	// Of the modes.
	Certifier *conflict.Certifier
	Habits    process.Habits
	Locking   locking.Shared
	Guards    *guard.Store
	Updated   cluster.UpdatedColumns
	Auditor   *conflict.Certifier
	Findings  telemetry.Findings

	identity string
	standby  bool
	users    map[*Engine]int // guarded by databases.mu
}

var databases = struct {
	mu         sync.Mutex
	byIdentity map[string]*Database
}{byIdentity: map[string]*Database{}}

func newDatabase(config Config, server backend.Info) *Database {
	conn := control.New(server.Identity)
	db := &Database{
		identity:  server.Identity,
		standby:   server.Standby,
		Certifier: conflict.NewCertifier(config.MemoryLimit),
		Auditor:   conflict.NewCertifier(config.MemoryLimit),
		Control:   conn,
		Schema:    schema.Watch(conn, config.SchemaInterval, config.Logger),
		Closed:    make(chan struct{}),
		users:     map[*Engine]int{},
	}
	db.Guards = guard.NewStore(conn, func() { db.Schema.Invalidate(true) })
	db.Presence = presence.New(conn, db.Guards, db.termBegan, func() { db.Schema.Invalidate(true) })
	return db
}

func acquireDatabase(e *Engine, server backend.Info) *Database {
	databases.mu.Lock()
	db := databases.byIdentity[server.Identity]
	if db == nil {
		db = newDatabase(e.Config, server)
		databases.byIdentity[server.Identity] = db
	}
	if server.Pooled {
		db.Presence.NotePooler()
	}
	db.users[e]++
	db.Locking.Connections.Add(1)
	first := db.users[e] == 1
	if first {
		db.Presence.AddWish(e.Config.Mode)
	}
	db.Control.AddDialer(e.dialer, server.Route)
	databases.mu.Unlock()
	if first && server.Standby {
		e.Config.Logger.Warn("unskew is connected to a standby: its reads are outside the promise")
	} else if first {
		e.Config.logBuild()
	}
	return db
}

// Release undoes Open.
func (db *Database) Release(e *Engine) {
	databases.mu.Lock()
	db.Locking.Connections.Add(-1)
	if db.users[e]--; db.users[e] == 0 {
		delete(db.users, e)
		db.Presence.RemoveWish(e.Config.Mode)
		db.Control.RemoveDialer(e.dialer)
	}
	last := len(db.users) == 0
	if last {
		delete(databases.byIdentity, db.identity)
	}
	databases.mu.Unlock()
	if last {
		close(db.Closed)
		db.Schema.Close()
		db.Presence.Close()
		db.Control.Close()
	}
}

// engines returns the handles that use the database.
func (db *Database) engines() (all []*Engine) {
	databases.mu.Lock()
	defer databases.mu.Unlock()
	for e := range db.users {
		all = append(all, e)
	}
	return all
}

func (db *Database) termBegan(from, to presence.Mode) {
	if from != presence.Auto {
		db.Schema.Invalidate(true) // another process may have had the database meanwhile
	}
	if from == to {
		return
	}
	logged := map[*slog.Logger]bool{}
	for _, e := range db.engines() {
		if from != presence.Auto {
			e.Recorder.ModeChanged(to.String())
		}
		logger, level := e.Config.Logger, slog.LevelInfo
		if from == presence.Auto && (to == presence.Process || to == e.Config.Mode) {
			level = slog.LevelDebug // what anyone would expect
		}
		if !logged[logger] {
			logged[logger] = true
			logger.Log(context.Background(), level, "unskew has changed its mode", "from", from.String(), "to", to.String())
		}
	}
}
