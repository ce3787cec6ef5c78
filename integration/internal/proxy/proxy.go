// Package proxy stands between a test and its PostgreSQL server. It counts round
// trips, adds latency, and holds or cuts a connection at a chosen statement.
package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// Proxy forwards connections from a loopback port to one server, without TLS.
type Proxy struct {
	listener         net.Listener
	network, address string // of the server
	dsn              string
	delay            time.Duration

	roundTrips atomic.Int64
	hidesIDs   atomic.Bool
	armed      atomic.Pointer[Trap]
	closed     chan struct{}
	running    sync.WaitGroup

	mu    sync.Mutex
	links map[*link]struct{} // nil once closed
}

// Start listens for connections to the server of dsn, which must be a URL. Bytes
// take delay to cross in each direction, so a round trip gains twice that. Go's
// timers may round a delay up to a millisecond: measure it before quoting it.
func Start(dsn string, delay time.Duration) (*Proxy, error) {
	config, err := pgconn.ParseConfig(dsn)
	if err != nil {
		return nil, fmt.Errorf("proxy: %w", err)
	}
	proxied, err := url.Parse(dsn)
	if err != nil || proxied.Scheme == "" {
		return nil, errors.New("proxy: the DSN must be a URL")
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("proxy: %w", err)
	}
	query := proxied.Query()
	query.Del("host")
	query.Del("port")
	query.Set("sslmode", "disable")
	proxied.Host, proxied.RawQuery = listener.Addr().String(), encode(query)

	p := &Proxy{listener: listener, dsn: proxied.String(), delay: delay, closed: make(chan struct{}), links: map[*link]struct{}{}}
	p.network, p.address = pgconn.NetworkAddress(config.Host, config.Port)
	p.running.Go(p.accept)
	return p, nil
}

// encode writes a space as %20, since PostgreSQL's URLs keep a plus sign.
func encode(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }

// DSN returns the URL that reaches the same database through the proxy.
func (p *Proxy) DSN() string { return p.dsn }

// RoundTrips counts the times that a client has sent something after hearing from
// the server, on any connection. A pipeline sent in one go counts once.
func (p *Proxy) RoundTrips() int64 { return p.roundTrips.Load() }

// HideProcessIDs gives later connections a false server process ID, as a pooler
// does. Their cancel requests then have no effect.
func (p *Proxy) HideProcessIDs() { p.hidesIDs.Store(true) }

// Connections counts those that are open.
func (p *Proxy) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.links)
}

// Close cuts every connection and waits for the proxy's goroutines.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.mu.Lock()
	if p.links != nil {
		close(p.closed)
	}
	for l := range p.links {
		l.cut()
	}
	p.links = nil
	p.mu.Unlock()
	p.running.Wait()
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.running.Go(func() { p.serve(client) })
	}
}

func (p *Proxy) serve(client net.Conn) {
	server, err := net.Dial(p.network, p.address)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{proxy: p, client: client, server: server, prepared: map[string]string{}}
	defer l.cut()
	p.mu.Lock()
	if p.links == nil {
		p.mu.Unlock()
		return
	}
	p.links[l] = struct{}{}
	p.mu.Unlock()

	var directions sync.WaitGroup
	directions.Go(l.forwardRequests)
	directions.Go(l.forwardAnswers)
	directions.Wait()

	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}
