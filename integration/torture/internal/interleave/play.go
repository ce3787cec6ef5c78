package interleave

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/unskew/unskew/integration/torture/internal/client"
	"github.com/unskew/unskew/integration/torture/internal/generate"
)

// cast is a session for each client of a schedule.
type cast [generate.Clients]client.Session

type outcome uint8

const (
	unfinished outcome = iota
	aborted
	committed
	unknown
)

// exchange is a request and its reply.
type exchange struct {
	txn int
	client.Request
	reply client.Reply
}

// played is what happened in one run of a schedule.
type played struct {
	txns []*player
	// state is every row at the end.
	state string

	mu    sync.Mutex
	trace []exchange
}

// player runs one transaction.
type player struct {
	generate.Txn
	index   int
	session client.Session
	run     *played

	turns   int
	outcome outcome
	// start and end are positions in the trace, and so give the order in real time.
	start, end int
}

// play runs the schedule in its order or, if racing, with all its transactions at once.
func play(ctx context.Context, s generate.Schedule, c *cast, racing bool) *played {
	run := new(played)
	for i, t := range s.Txns {
		run.txns = append(run.txns, &player{Txn: t, index: i, session: c[t.Client], run: run})
	}
	if !racing {
		for _, i := range s.Order {
			run.txns[i].takeTurn(ctx)
		}
		return run
	}
	var all sync.WaitGroup
	for _, p := range run.txns {
		all.Go(func() {
			for range p.Turns() {
				p.takeTurn(ctx)
			}
		})
	}
	all.Wait()
	return run
}

func (p *player) do(ctx context.Context, r client.Request) client.Reply {
	reply := p.session.Do(ctx, r)
	slices.Sort(reply.Rows)
	p.run.mu.Lock()
	defer p.run.mu.Unlock()
	p.end = len(p.run.trace)
	p.run.trace = append(p.run.trace, exchange{p.index, r, reply})
	return reply
}

func (p *player) takeTurn(ctx context.Context) {
	if p.outcome != unfinished {
		return
	}
	turn := p.turns
	if p.turns++; turn == 0 {
		p.run.mu.Lock()
		p.start = len(p.run.trace)
		p.run.mu.Unlock()
	}
	begin := client.Request{Action: client.Begin}
	if p.ReadOnly {
		begin.Action = client.BeginReadOnly
	}
	switch {
	case p.Autocommit:
		p.finish(p.do(ctx, client.Request{Statement: p.Steps[0].Statement}))
	case turn == len(p.Steps):
		p.finish(p.do(ctx, client.Request{Action: client.Commit}))
	case turn == 0 && p.do(ctx, begin).Failed(), !p.step(ctx, p.Steps[turn]):
		p.do(ctx, client.Request{Action: client.Rollback})
		p.outcome = aborted
	}
}

// step reports whether the transaction can go on.
func (p *player) step(ctx context.Context, s generate.Step) bool {
	succeeds := func(s client.Statement) bool { return !p.do(ctx, client.Request{Statement: s}).Failed() }
	switch {
	case s.Savepoint == generate.None:
		return succeeds(s.Statement)
	case !succeeds(client.Statement{SQL: "SAVEPOINT s"}):
		return false
	case succeeds(s.Statement) && s.Savepoint == generate.Caught:
		return succeeds(client.Statement{SQL: "RELEASE s"})
	}
	return succeeds(client.Statement{SQL: "ROLLBACK TO s"})
}

func (p *player) finish(reply client.Reply) {
	switch {
	case reply.Lost:
		p.outcome = unknown
	case reply.Failed():
		p.outcome = aborted
	default:
		p.outcome = committed
	}
}

func (r *played) count(o outcome) (n int) {
	for _, p := range r.txns {
		if p.outcome == o {
			n++
		}
	}
	return n
}

func (r *played) hadConflict() bool {
	return slices.ContainsFunc(r.trace, func(e exchange) bool { return e.reply.Conflict() })
}

// strayError returns the first error that neither the SQL, a conflict nor a fault explains.
func (r *played) strayError(faults bool) error {
	// These are cardinality, integrity and check option violations.
	ownFault := []string{"21", "23", "44"}
	excused := map[int]bool{} // what follows a failure may only repeat it
	for _, e := range r.trace {
		switch reply := e.reply; {
		case !reply.Failed(), excused[e.txn]:
		case reply.Conflict(), faults && reply.Lost:
			excused[e.txn] = true
		case strings.Contains(reply.Error, "moving row to another partition"): // one that does not belong, under a trigger
		case !slices.Contains(ownFault, errorClass(reply)):
			return fmt.Errorf("unexpected error: %s\n%v", reply.Error, r)
		}
	}
	return nil
}

func errorClass(r client.Reply) string { return r.Code[:min(2, len(r.Code))] }

func (r *played) String() string {
	var b strings.Builder
	for _, e := range r.trace {
		fmt.Fprintf(&b, "  %c: %s", 'A'+e.txn, [...]string{e.String(), "BEGIN", "BEGIN READ ONLY", "COMMIT", "ROLLBACK"}[e.Action])
		switch {
		case e.reply.Failed():
			b.WriteString("  -> " + e.reply.Error)
		case e.Query:
			fmt.Fprintf(&b, "  -> %q", e.reply.Rows)
		case e.Action == client.Run:
			fmt.Fprintf(&b, "  -> %d", e.reply.Count)
		}
		b.WriteByte('\n')
	}
	return b.String() + "  final state: " + r.state + "\n"
}
