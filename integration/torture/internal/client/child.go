package client

import (
	"context"
	"sync"

	"github.com/unskew/unskew/integration/internal/remote"
	"github.com/unskew/unskew/integration/internal/schedule"
)

// hosted maps a Config to the session that lives in this process, if it is a child.
var hosted sync.Map

type hostedRequest struct {
	Config  Config
	Request schedule.Request
}

var askChild = remote.Register("client.ask", func(ctx context.Context, r hostedRequest) (schedule.Reply, error) {
	session, ok := hosted.Load(r.Config)
	if !ok {
		handle, err := Open(r.Config, nil)
		if err != nil {
			return schedule.Reply{}, err
		}
		session = handle.NewSession()
		hosted.Store(r.Config, session)
	}
	return session.(schedule.Session).Do(ctx, r.Request), nil
})

// InChild returns a session that lives in a child process, and ends with it. A
// child has one session for each Config.
func InChild(process *remote.Process, c Config) schedule.Session { return childSession{process, c} }

type childSession struct {
	process *remote.Process
	config  Config
}

func (s childSession) Do(ctx context.Context, r schedule.Request) schedule.Reply {
	reply, err := askChild.Call(ctx, s.process, hostedRequest{s.config, r})
	if err != nil {
		return schedule.ErrorReply(err)
	}
	return reply
}
