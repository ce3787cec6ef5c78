package schedule

import (
	"context"
	"strings"
)

// LockingFirst has dial's clients open each transaction with a lock that holds nobody up.
// Even one that starts with a read then runs on a snapshot that moves.
func LockingFirst(dial Dialer) Dialer {
	return func(ctx context.Context) (Client, error) {
		client, err := dial(ctx)
		if err != nil {
			return nil, err
		}
		return &lockingFirst{Client: client}, nil
	}
}

type lockingFirst struct {
	Client
	due bool
}

func (c *lockingFirst) Do(ctx context.Context, request Request) Reply {
	// SET TRANSACTION must come before any query.
	if c.due && !strings.HasPrefix(request.SQL, "SET TRANSACTION") {
		c.due = false
		if reply := c.Client.Do(ctx, Request{Op: OpExec, SQL: "SELECT pg_catalog.pg_advisory_xact_lock_shared(-1)"}); reply.Failed() {
			return reply
		}
	}
	c.due = c.due || request.Op == OpBegin
	return c.Client.Do(ctx, request)
}
