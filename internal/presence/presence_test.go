package presence

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/unskew/unskew/integration/pgtest"
	"github.com/unskew/unskew/internal/control"
	"github.com/unskew/unskew/internal/guard"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

// able is the id of a process in Auto that can run in Locking.
const able = -1

type dialer string

func (d dialer) Config(context.Context) (*pgconn.Config, error) { return pgconn.ParseConfig(string(d)) }

func (dialer) MakeRoom(context.Context) bool { return false }

func (d dialer) Dial(ctx context.Context) (*pgconn.PgConn, error) {
	return pgconn.Connect(ctx, string(d))
}

// fleet makes processes that share nothing but a database.
type fleet struct {
	*testing.T
	dsn dialer
}

func newFleet(t *testing.T) fleet {
	t.Parallel()
	return fleet{t, dialer(pgtest.NewDatabase(t))}
}

func (f fleet) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fleet) connect() *pgconn.PgConn {
	pg, err := f.dsn.Dial(f.Context())
	f.must(err)
	f.Cleanup(func() { _ = pg.Close(context.Background()) })
	return pg
}

// process returns a Presence, and a function that ends it as a crash would.
func (f fleet) process(wish Mode) (*Presence, func()) {
	identity, err := control.Value(f.Context(), f.connect(), control.IdentitySQL)
	f.must(err)
	conn := control.New(identity)
	conn.AddDialer(f.dsn, control.Route{})
	p := New(conn, guard.NewStore(conn, func() {}), func(Mode, Mode) {}, func() {})
	p.AddWish(wish)
	ended := false
	end := func() {
		if !ended {
			ended = true
			p.Close()
			conn.Close()
		}
	}
	f.Cleanup(end)
	return p, end
}

// begin opens a fenced transaction.
func (f fleet) begin(p *Presence, wish Mode) (*Term, *pgconn.PgConn) {
	f.Helper()
	term, err := p.Enter(f.Context(), wish)
	f.must(err)
	pg := f.connect()
	f.must(pg.Exec(f.Context(), "BEGIN;"+term.Fence).Close())
	return term, pg
}

func (f fleet) wantBlocked(p *Presence, wish Mode) {
	f.Helper()
	ctx, cancel := context.WithTimeout(f.Context(), 2*grace)
	defer cancel()
	if term, err := p.Enter(ctx, wish); err == nil {
		f.Fatalf("joined in %s", term.Mode)
	}
}

func TestAFenceKeepsOthersOutAfterTheControlConnectionIsLost(t *testing.T) {
	f := newFleet(t)
	first, endFirst := f.process(Process)
	second, _ := f.process(Process)
	term, pg := f.begin(first, Process)
	endFirst()
	f.wantBlocked(second, Process)
	f.must(pg.Exec(t.Context(), "COMMIT").Close())
	f.begin(second, Process)
	if err := pg.Exec(t.Context(), term.Fence).Close(); err == nil {
		t.Fatal("the fence of an ended term held")
	}
}

func TestAProcessThatStopsInsideAControlTransactionIsForgotten(t *testing.T) {
	f := newFleet(t)
	first, _ := f.process(Auto)
	second, _ := f.process(Auto)
	term, err := first.Enter(t.Context(), Auto)
	f.must(err)
	term.Leave(false)
	f.must(first.control.Do(func(ctx context.Context, pg *pgconn.PgConn) error {
		if err := pg.Exec(ctx, "BEGIN").Close(); err != nil {
			return err
		}
		_, err := second.Enter(ctx, Auto)
		return err
	}))
}

func TestATransactionThatOutstaysAHandoverCannotCommit(t *testing.T) {
	f := newFleet(t)
	first, _ := f.process(Auto)
	second, _ := f.process(Auto)
	old, _ := f.begin(first, Auto)
	if joined, _ := f.begin(second, Auto); old.Mode != Process || joined.Mode != Native {
		t.Fatalf("the modes are %s and %s", old.Mode, joined.Mode)
	}
	if old.BeginCommit() {
		t.Fatal("it may commit beside another mode")
	}
}

func TestAHandoverWaitsForACommitInFlight(t *testing.T) {
	f := newFleet(t)
	first, _ := f.process(Auto)
	second, _ := f.process(Auto)
	old, pg := f.begin(first, Auto)
	old.BeginCommit()
	f.wantBlocked(second, Auto)
	f.must(pg.Exec(t.Context(), "COMMIT").Close())
	old.Leave(true)
	f.begin(second, Auto)
}

func TestTheReturnToProcessModeDoomsNothing(t *testing.T) {
	f := newFleet(t)
	other, endOther := f.process(Native)
	term, err := other.Enter(t.Context(), Native)
	f.must(err)
	term.Leave(false)
	p, _ := f.process(Auto)
	old, pg := f.begin(p, Auto)
	endOther()
	awaitTerm := func(wanted func(*Term) bool) *Term {
		for {
			term, err := p.Enter(t.Context(), Auto)
			f.must(err)
			if term.Leave(false); wanted(term) {
				return term
			}
			f.must(pg.Exec(t.Context(), "SELECT pg_sleep(0.02)").Close())
		}
	}
	if next := awaitTerm(func(t *Term) bool { return t != old }); next.Mode != Native || old.Doomed() {
		t.Fatalf("went on in %s, with the open transaction doomed: %t", next.Mode, old.Doomed())
	}
	f.must(pg.Exec(t.Context(), "COMMIT").Close())
	old.Leave(false)
	awaitTerm(func(t *Term) bool { return t.Mode == Process })
}

func TestProcessesChooseOneMode(t *testing.T) {
	const refused = Auto
	for _, c := range []struct {
		wish   Mode
		peers  []peer
		guards bool
		want   Mode
	}{
		{Auto, []peer{{wish: Auto, running: Process}}, true, Cluster},
		{Auto, []peer{{wish: Auto, running: Process}}, false, Native},
		{Auto, []peer{{wish: autoNative}}, true, Native},
		{Auto, []peer{{wish: Auto, id: able}}, false, Native},
		{Auto, []peer{{wish: Auto, id: able}, {wish: Locking}}, true, Locking},
		{Auto, []peer{{wish: Auto, id: 1}, {wish: Locking}}, false, Native},
		{Locking, []peer{{wish: Auto, id: able, running: Native}}, false, Locking},
		{Locking, []peer{{wish: Auto, id: 1, running: Native}}, false, refused},
		{Auto, []peer{{wish: Native}}, true, Native},
		{Auto, []peer{{wish: Native}, {wish: Cluster}}, true, Cluster},
		{Auto, []peer{{wish: autoNative}, {wish: Cluster, running: Cluster}}, true, Cluster},
		{Auto, []peer{{wish: Cluster}, {wish: Native, running: Native}}, true, Native},
		{Auto, []peer{{wish: Process, running: Process}}, true, refused},
		{autoNative, []peer{{wish: Cluster, running: Cluster}}, false, refused},
		{Process, []peer{{wish: Auto, running: Process}}, true, refused},
		{Process, []peer{{wish: Auto}}, true, Process},
		{Cluster, []peer{{wish: Auto, running: Native}}, true, Cluster},
		{Cluster, []peer{{wish: autoNative, running: Native}}, true, refused},
		{Cluster, []peer{{wish: Native, running: Native}}, true, refused},
	} {
		got, err := choose(c.wish, c.peers, c.guards)
		if got != c.want || errors.Is(err, ErrRefused) != (c.want == refused) {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
		if err != nil && (!strings.Contains(err.Error(), c.wish.String()) || !strings.Contains(err.Error(), c.peers[0].running.String())) {
			t.Errorf("%v does not name both modes", err)
		}
	}
}

// Processes of different releases find each other by these numbers.
func TestTheLocksKeepTheirKeys(t *testing.T) {
	for l, want := range map[lock]string{
		{member, Auto, 5}:       "(1970172672, 5)",
		{member, autoNative, 5}: "(1970172676, 5)",
		{leader, Cluster, 0}:    "(1970172682, 0)",
		{token, Process, 7}:     "(1970172689, 7)",
		{fence, Native, 7}:      "(1970172707, 7)",
		{doomed, Auto, 7}:       "(1970172720, 7)",
	} {
		if l.keys() != want {
			t.Errorf("%+v has the keys %s, want %s", l, l.keys(), want)
		}
	}
}
