package remote

import (
	"context"
	"errors"
	"sync"

	"github.com/unskew/unskew/integration/internal/schedule"
)

// Pool lends out child processes, starting them as needed. The zero Pool is ready.
type Pool struct {
	mu        sync.Mutex
	all, idle []*Process
}

func (p *Pool) take() (*Process, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 {
		process := p.idle[last]
		p.idle = p.idle[:last]
		return process, nil
	}
	process, err := Start()
	if err == nil {
		p.all = append(p.all, process)
	}
	return process, err
}

func (p *Pool) giveBack(process *Process) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, process)
}

// Close ends every process.
func (p *Pool) Close() (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, process := range p.all {
		err = errors.Join(err, process.Close())
	}
	p.all, p.idle = nil, nil
	return err
}

// DialSQL is [schedule.DialSQL] with each client in a process that it has to
// itself until it is closed. The program must import the driver.
func (p *Pool) DialSQL(driverName, dsn string) schedule.Dialer {
	return func(ctx context.Context) (schedule.Client, error) {
		process, err := p.take()
		if err != nil {
			return nil, err
		}
		if _, err := dialClient.Call(ctx, process, source{driverName, dsn}); err != nil {
			return nil, err
		}
		return &client{pool: p, process: process}, nil
	}
}

type client struct {
	pool    *Pool
	process *Process
	// lost is set if the child may still be working on a request.
	lost bool
}

func (c *client) Do(ctx context.Context, request schedule.Request) schedule.Reply {
	reply, err := askClient.Call(ctx, c.process, request)
	if err != nil {
		c.lost = true
		return schedule.ErrorReply(err)
	}
	return reply
}

func (c *client) Close() error {
	if c.lost {
		return c.process.Close()
	}
	_, err := closeClient.Call(context.Background(), c.process, None{})
	if err == nil {
		c.pool.giveBack(c.process)
	}
	return err
}

type source struct{ Driver, DSN string }

// hosted is the client that lives in this process, if it is a child.
var hosted struct {
	sync.Mutex
	client schedule.Client
}

var (
	dialClient = Register("remote.dial", func(ctx context.Context, s source) (_ None, err error) {
		hosted.Lock()
		defer hosted.Unlock()
		hosted.client, err = schedule.DialSQL(s.Driver, s.DSN)(ctx)
		return None{}, err
	})
	askClient = Register("remote.ask", func(ctx context.Context, request schedule.Request) (schedule.Reply, error) {
		hosted.Lock()
		defer hosted.Unlock()
		return hosted.client.Do(ctx, request), nil
	})
	closeClient = Register("remote.close", func(context.Context, None) (None, error) {
		hosted.Lock()
		defer hosted.Unlock()
		return None{}, hosted.client.Close()
	})
)
