package control

import (
	"context"
	"errors"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// connectTimeout applies where the DSN has no connect_timeout.
const connectTimeout = 4 * time.Second

// Dialer is what a handle lends to the control connection.
type Dialer interface {
	// Config returns a copy of what the handle would connect with now.
	Config(ctx context.Context) (*pgconn.Config, error)
	// MakeRoom closes an idle session, and reports whether there was one.
	MakeRoom(ctx context.Context) bool
}

// Route is how one of a handle's sessions reached the server.
type Route struct {
	Config  *pgconn.Config
	Address net.Addr
}

// IsFull reports whether a connection was refused by a role's, a database's or
// the server's limit.
func IsFull(err error) bool {
	switch e := err.(type) { // errors.As would stop at the first host of a list
	case *pgconn.PgError:
		return e.Code == "53300"
	case interface{ Unwrap() error }:
		return IsFull(e.Unwrap())
	case interface{ Unwrap() []error }:
		for _, err := range e.Unwrap() {
			if IsFull(err) {
				return true
			}
		}
	}
	return false
}

// configs returns the ways to reach the route's server, best first. The handle's
// present settings have the freshest credentials, but may lead elsewhere by now.
func (r Route) configs(present *pgconn.Config, identity string) (configs []*pgconn.Config) {
	bases := []*pgconn.Config{present}
	if r.Config != nil && (r.Config.Host != present.Host || r.Config.Port != present.Port || r.Config.Database != present.Database) {
		bases = []*pgconn.Config{r.Config.Copy(), present}
	}
	for i, config := range bases {
		if config.ConnectTimeout == 0 {
			config.ConnectTimeout = connectTimeout
		}
		// target_session_attrs chose the session's server, and might now choose another.
		config.ValidateConnect = nil
		if i == 0 {
			if pinned := r.pin(config); pinned != nil {
				configs = append(configs, pinned)
			}
		}
		// A dialer or a proxy can hide the address, and then only the server can tell.
		if len(config.Fallbacks) > 0 || !strings.HasPrefix(config.Host, "/") {
			config.ValidateConnect = func(ctx context.Context, pg *pgconn.PgConn) error {
				found, err := Value(ctx, pg, IdentitySQL)
				if err == nil && found != identity {
					return errWrongServer
				}
				return err
			}
		}
		configs = append(configs, config)
	}
	return configs
}

var errWrongServer = errors.New("it reached another server, or the server has restarted")

// pin returns config narrowed to the route's address, or nil if no host can be that.
func (r Route) pin(config *pgconn.Config) *pgconn.Config {
	if r.Address == nil {
		return nil
	}
	pinned := config.Copy()
	tcp, isTCP := r.Address.(*net.TCPAddr)
	if isTCP {
		pinned.LookupFunc = func(context.Context, string) ([]string, error) {
			return []string{(&net.IPAddr{IP: tcp.IP, Zone: tcp.Zone}).String()}, nil
		}
	}
	var hosts []*pgconn.FallbackConfig
	first := &pgconn.FallbackConfig{Host: pinned.Host, Port: pinned.Port, TLSConfig: pinned.TLSConfig}
	for _, h := range append([]*pgconn.FallbackConfig{first}, pinned.Fallbacks...) {
		network, address := pgconn.NetworkAddress(h.Host, h.Port)
		if address == r.Address.String() || isTCP && network == "tcp" && int(h.Port) == tcp.Port && net.ParseIP(h.Host) == nil {
			hosts = append(hosts, h)
		}
	}
	if len(hosts) == 0 {
		return nil
	}
	pinned.Host, pinned.Port, pinned.TLSConfig, pinned.Fallbacks = hosts[0].Host, hosts[0].Port, hosts[0].TLSConfig, hosts[1:]
	return pinned
}
