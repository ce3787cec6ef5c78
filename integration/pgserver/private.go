package pgserver

import (
	"context"
	"errors"
	"fmt"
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

// socketPort only names the socket file, which has a directory to itself.
const socketPort = 5432

// Start starts a throwaway server, whatever UNSKEW_DSN says. It listens on a
// Unix socket in a private directory and on no TCP port, trusts its clients, and
// does not sync to disk. The server and its files go when it is closed or this
// process ends, even by SIGKILL.
func Start(ctx context.Context, options ...Option) (*Server, error) {
	settings := map[string]string{
		"max_connections":  "320",
		"fsync":            "off",
		"full_page_writes": "off",
		"lc_messages":      "C",
		"timezone":         "UTC",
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
	if err := boot(ctx, sup, settings); err != nil {
		return nil, errors.Join(fmt.Errorf("start PostgreSQL: %w", err), sup.close())
	}
	return newPrivate(sup), nil
}

func newPrivate(sup *supervisor) *Server {
	return &Server{url: socketURL(sup.dir), private: sup, scratch: map[string]bool{}}
}

// socketURL gives the port too, or PGPORT would choose another socket file.
func socketURL(dir string) string {
	return fmt.Sprintf("postgres://postgres@/postgres?host=%s&port=%d&sslmode=disable", escape(dir), socketPort)
}

func boot(ctx context.Context, sup *supervisor, settings map[string]string) error {
	if sup.download {
		if err := download(ctx, sup.dir); err != nil {
			return err
		}
	}
	if err := sup.do(stepInit); err != nil {
		return err
	}
	return listen(ctx, sup, settings)
}

// listen starts the server on a socket in the supervisor's directory.
func listen(ctx context.Context, sup *supervisor, settings map[string]string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	settings["listen_addresses"] = ""
	settings["port"] = strconv.Itoa(socketPort)
	settings["unix_socket_directories"] = `"` + strings.ReplaceAll(sup.dir, `"`, `""`) + `"`
	if err := appendSettings(filepath.Join(sup.dir, "data", "postgresql.conf"), settings); err != nil {
		return err
	}
	return sup.do(stepStart)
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
