package pgserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Option configures a private server.
type Option func(settings map[string]string)

// WithSetting sets a parameter in postgresql.conf.
func WithSetting(name, value string) Option {
	return func(settings map[string]string) { settings[name] = value }
}

// startAttempts allows for another process taking the port that was free.
const startAttempts = 3

// Start starts a throwaway server on loopback, whatever UNSKEW_DSN says. It
// trusts local connections and does not sync to disk. The server and its files
// go when it is closed or this process ends, even by SIGKILL.
func Start(ctx context.Context, options ...Option) (*Server, error) {
	settings := map[string]string{
		"listen_addresses":        "127.0.0.1",
		"unix_socket_directories": "",
		"max_connections":         "320",
		"fsync":                   "off",
		"full_page_writes":        "off",
		"lc_messages":             "C",
		"timezone":                "UTC",
	}
	for _, option := range options {
		option(settings)
	}
	bin, err := findBinaries()
	if err != nil {
		return nil, err
	}
	sup, err := newSupervisor(serverScript, bin)
	if err != nil {
		return nil, fmt.Errorf("start PostgreSQL: %w", err)
	}
	port, err := boot(ctx, sup, settings)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("start PostgreSQL: %w", err), sup.close())
	}
	return newPrivate(sup, port), nil
}

func newPrivate(sup *supervisor, port int) *Server {
	return &Server{url: loopbackURL(port), private: sup, scratch: map[string]bool{}}
}

func loopbackURL(port int) string {
	return fmt.Sprintf("postgres://postgres@127.0.0.1:%d/postgres?sslmode=disable", port)
}

func boot(ctx context.Context, sup *supervisor, settings map[string]string) (port int, err error) {
	if sup.download {
		if err := download(ctx, sup.dir); err != nil {
			return 0, err
		}
	}
	if err := sup.do(stepInit); err != nil {
		return 0, err
	}
	return listen(ctx, sup, settings)
}

// listen starts the server on a free port.
func listen(ctx context.Context, sup *supervisor, settings map[string]string) (port int, err error) {
	for range startAttempts {
		if err := ctx.Err(); err != nil {
			return 0, err
		}
		if port, err = freePort(ctx); err != nil {
			return 0, err
		}
		settings["port"] = strconv.Itoa(port)
		if err := appendSettings(filepath.Join(sup.dir, "data", "postgresql.conf"), settings); err != nil {
			return 0, err
		}
		if err = sup.do(stepStart); err == nil {
			break
		}
	}
	return port, err
}

func appendSettings(path string, settings map[string]string) error {
	conf, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	escape := strings.NewReplacer(`'`, `''`, `\`, `\\`, "\n", `\n`)
	for name, value := range settings {
		conf = fmt.Appendf(conf, "%s = '%s'\n", name, escape.Replace(value))
	}
	return os.WriteFile(path, conf, 0o600)
}

func freePort(ctx context.Context) (int, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return 0, fmt.Errorf("find a free port: %w", err)
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}
