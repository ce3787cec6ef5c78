package pgserver

import (
	"context"
	"errors"
	"fmt"
)

// StartStandby starts a streaming replica of a private server, which is restarted
// to be copied. Close the standby first.
func (s *Server) StartStandby(ctx context.Context) (*Server, error) {
	if err := s.Stop(); err != nil {
		return nil, err
	}
	sup, err := newSupervisor(serverScript, s.private.bin)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start a standby: %w", err), s.Restart())
	}
	// The downloaded binaries have no pg_basebackup.
	if err = errors.Join(sup.do(stepCopy+" "+step(s.private.dir)), s.Restart()); err == nil {
		err = listen(ctx, sup, map[string]string{"primary_conninfo": s.url})
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start a standby: %w", err), sup.close())
	}
	return newPrivate(sup), nil
}

// Promote makes a standby a primary. Its connections stay open.
func (s *Server) Promote(ctx context.Context) error {
	if s.private == nil {
		return errNotPrivate
	}
	return s.exec(ctx, "DO $$ BEGIN IF NOT pg_promote() THEN RAISE 'the promotion timed out'; END IF; END $$")
}
