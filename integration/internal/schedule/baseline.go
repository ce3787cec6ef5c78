package schedule

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib" // registers "pgx"

	"github.com/unskew/unskew/integration/pgserver"
)

// DialPlain returns a dialer for pgx without unskew, at a default isolation level
// such as "serializable".
func DialPlain(dsn, level string) Dialer {
	return DialSQL("pgx", pgserver.WithParam(dsn, "default_transaction_isolation", level))
}

func (s *Stage) plainCast(ctx context.Context) (*cast, error) {
	level := "repeatable read"
	if s.current.Baseline == ReadCommitted || s.current.Baseline == NoIsolation {
		level = "read committed"
	}
	if s.plain != nil {
		return s.plain, nil
	}
	next := 0
	plain, err := s.dial(ctx, func(ctx context.Context) (Client, error) {
		if next == len(s.spare) {
			// These connections outlive each case's schema, so they cache no statements.
			client, err := DialSQL("pgx", pgserver.WithParam(s.dsn, "default_query_exec_mode", "describe_exec"))(ctx)
			if err != nil {
				return nil, err
			}
			s.spare = append(s.spare, client)
		}
		client := borrowed{s.spare[next]}
		next++
		return client, execOn(ctx, client, "SET default_transaction_isolation = '"+level+"'")
	})
	s.plain = plain
	return plain, err
}

// borrowed is a connection that is cleaned for the next case instead of closed.
type borrowed struct{ Client }

func (c borrowed) Close() error { return execOn(context.Background(), c.Client, "DISCARD ALL") }

// ShowAnomaly returns an interleaving in which the loaded case goes wrong on its
// baseline, or an error if there is none.
func (s *Stage) ShowAnomaly(ctx context.Context) (Finding, error) {
	plain, err := s.plainCast(ctx)
	if err != nil {
		return Finding{}, err
	}
	// The telling ones are the likeliest, then the middle of the list, where transactions overlap most.
	orders := s.current.allInterleavings()
	for _, order := range slices.Concat(s.current.Telling, orders[len(orders)/3:], orders[:len(orders)/3]) {
		// Only locks block a plain client, so there is no need to be impatient.
		run, err := s.play(ctx, weaken(plain, s.current.Baseline), order, time.Minute)
		if err != nil {
			return Finding{}, err
		}
		if problem, err := s.findAnomaly(ctx, run); err != nil || problem != "" {
			return Finding{problem, run}, err
		}
	}
	return Finding{}, fmt.Errorf("no interleaving goes wrong with %v, so the case proves nothing", s.current.Baseline)
}

// weaken returns a cast for one run on the baseline.
func weaken(plain *cast, baseline Baseline) *cast {
	weak := &cast{clients: slices.Clone(plain.clients), pids: plain.pids}
	for i, client := range plain.clients {
		switch baseline {
		case NoIsolation:
			weak.clients[i] = unisolated{client}
		case StaleSnapshots:
			weak.clients[i] = &stale{Client: client, peers: weak}
		case RepeatableRead, ReadCommitted:
		}
	}
	return weak
}

// unisolated drops transaction control.
type unisolated struct{ Client }

func (c unisolated) Do(ctx context.Context, request Request) Reply {
	if request.SQL == "" {
		return Reply{}
	}
	return c.Client.Do(ctx, request)
}

// stale begins every peer's transaction, and takes its snapshot, at the first BEGIN.
type stale struct {
	Client
	peers *cast
	begun bool
}

func (c *stale) Do(ctx context.Context, request Request) Reply {
	if request.Op != OpBegin {
		return c.Client.Do(ctx, request)
	}
	for _, client := range c.peers.clients {
		peer := client.(*stale)
		if peer.begun {
			continue
		}
		peer.begun = true
		begin := Request{Op: OpBegin, Options: TxOptions{Isolation: sql.LevelRepeatableRead}}
		for _, request := range []Request{begin, {Op: OpQuery, SQL: "SELECT 1"}} {
			if reply := peer.Client.Do(ctx, request); reply.Failed() {
				return reply
			}
		}
	}
	return Reply{}
}
