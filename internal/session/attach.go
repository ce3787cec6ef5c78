package session

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/conflict"
	"github.com/unskew/unskew/internal/backend"
	"github.com/unskew/unskew/internal/contention"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/engine"
	"github.com/unskew/unskew/internal/explain"
	"github.com/unskew/unskew/internal/guard"
	"github.com/unskew/unskew/internal/mode/cluster"
	"github.com/unskew/unskew/internal/mode/locking"
	"github.com/unskew/unskew/internal/mode/process"
	"github.com/unskew/unskew/internal/pgerr"
	"github.com/unskew/unskew/internal/planning"
	"github.com/unskew/unskew/internal/presence"
	"github.com/unskew/unskew/internal/stale"
	"github.com/unskew/unskew/internal/wire"
)

// Of returns the Session under pg, or nil.
func Of(pg *pgconn.PgConn) *Session {
	s, _ := pg.Conn().(*Session)
	return s
}

// Attach returns the Session under pg, which must be idle, putting one there first
// if need be. If the control connection needs its place on the server, pg is closed
// and the error is the server's refusal.
func Attach(ctx context.Context, e *engine.Engine, pg *pgconn.PgConn) (*Session, error) {
	if pg.TxStatus() != wire.Idle {
		return nil, errors.New("unskew: the connection is already in a transaction")
	}
	if s := Of(pg); s != nil {
		if s.engine != e { // the pool has been wrapped twice
			if !s.engine.Config.SharedConnections {
				return nil, errors.New("unskew: the connection is already protected, with other settings")
			}
			s.running.Lock()
			defer s.running.Unlock()
			defer s.db.Release(s.engine)
			s.join(e)
		}
		return s, nil
	}
	info, err := backend.Identify(ctx, pg)
	if err != nil {
		return nil, fmt.Errorf("unskew: cannot identify the database: %w", err)
	}
	if info.Pooled && !info.Standby && e.Config.Mode == presence.Process {
		return nil, pgerr.New(pgerr.Prerequisite, presence.ErrPooled.Error())
	}
	if err := pg.SyncConn(ctx); err != nil {
		return nil, err
	}
	hijacked, err := pg.Hijack()
	if err != nil {
		return nil, err
	}
	info.Route = control.Route{Config: ControlConfig(hijacked.Config), Address: hijacked.Conn.RemoteAddr()}
	s := &Session{Conn: hijacked.Conn, backslashes: hijacked.ParameterStatuses["standard_conforming_strings"] == "off"}
	s.inbox.copyChanged.L, s.server = &s.inbox.mu, backend.NewConn(s.Conn, info, s)
	s.hooks.snapshotTaken, s.hooks.fenceFailed = func([]byte) { s.run.mode.SnapshotTaken() }, s.fenceFailed
	s.join(e)
	hijacked.Conn = s
	rebuilt, err := pgconn.Construct(hijacked)
	if err != nil {
		_ = s.Close()
		return nil, err
	}
	// A pgx.Conn cannot be given another PgConn, so the old one becomes the new.
	reflect.ValueOf(pg).Elem().Set(reflect.ValueOf(rebuilt).Elem())
	if !info.Pooled {
		// Closing the socket alone keeps the database open while its control connection dials.
		if err := s.db.Control.Reserve(ctx, func() { _ = s.Conn.Close() }); err != nil {
			_ = pg.Close(ctx)
			return nil, err
		}
	}
	return s, nil
}

// join builds the session's parts for a handle.
func (s *Session) join(e *engine.Engine) {
	db, config := e.Open(s.server.Info), &e.Config
	s.engine, s.db, s.log.Enabled = e, db, config.Replay
	s.planner = planning.New(e.Analyzer, db.Schema, s.server, &s.tx)
	s.planner.Audits = config.Observe
	if config.CallSites || config.ExplainValues {
		s.planner.Label = (&explain.Labeler{Values: config.ExplainValues}).Label
	}
	s.scheduler = contention.New(&db.Contention, s.server, s.planner, &s.tx, &s.log)
	// FOR UPDATE would stop foreign keys' checks, which the program's UPDATE lets through.
	s.scheduler.Queues, s.scheduler.Upgrades = config.Queue && !s.server.Standby, !config.ForUpdateOnly
	s.judge = stale.New(db.Control, db.Closed, s.server, s.planner, &s.tx, &s.log)
	s.explainer = explain.Explainer{Catalog: s.planner.Peek, Recorder: &e.Recorder, Logger: config.Logger, OnConflict: config.OnConflict}
	s.process = process.Setup{Certifier: db.Certifier, Habits: &db.Habits, Tx: &s.tx, Server: s.server, Session: s, WantsFixed: s.wantsFixed}
	s.locking = locking.Setup{
		Shared: &db.Locking, Tx: &s.tx, Server: s.server, Schema: s.planner, WantsFixed: s.wantsFixed,
		AskOutside: s.judge.AskOutside, LimitHold: s.limitIdleHold, Replay: s,
		MayLockRows: func(table conflict.TableID) bool { return !config.ForUpdateOnly && !db.Contention.Polled.Has(table) },
	}
	if !s.server.Pooled {
		s.locking.PID = s.server.PID
	}
	s.cluster = &cluster.Mode{
		Store: db.Guards, Updated: &db.Updated, Login: s.server.Login, Logger: config.Logger,
		Planner: guard.Planner{Slot: s.server.Slot, ForUpdateOnly: config.ForUpdateOnly, Polled: db.Contention.Polled.Has},
		Tx:      &s.tx, Server: s.server, Schema: s.planner, LimitHold: s.limitHold,
	}
	s.hookEvents()
}

// Pooled reports whether the connection goes through a pooler.
func (s *Session) Pooled() bool { return s.server.Pooled }
