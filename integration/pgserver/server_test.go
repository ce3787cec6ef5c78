package pgserver

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// envChild makes the test binary hold a server until it is signalled.
const envChild = "UNSKEW_PGSERVER_CHILD"

func TestMain(m *testing.M) {
	if os.Getenv(envChild) == "" {
		os.Exit(m.Run())
	}
	s, err := Start(context.Background())
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	s.CloseOnInterrupt()
	fmt.Println(s.DSN(), s.private.dir)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// needServer is pgtest.NeedServer, whose package imports this one.
func needServer(t *testing.T) {
	if testing.Short() {
		t.Skip("this test needs PostgreSQL, and -short is set")
	}
}

func query(t *testing.T, dsn, sql string) (answer string, err error) {
	conn, err := pgx.Connect(t.Context(), dsn)
	if err != nil {
		return "", err
	}
	defer conn.Close(t.Context())
	err = conn.QueryRow(t.Context(), sql).Scan(&answer)
	return answer, err
}

func TestServer(t *testing.T) {
	needServer(t)
	s, err := Start(t.Context(), WithSetting("cluster_name", "it's ours"))
	must(t, err)
	defer func() { must(t, s.Close()) }()

	t.Run("has no TCP port", func(t *testing.T) {
		if got, err := query(t, s.DSN(), "SHOW listen_addresses"); got != "" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	})

	t.Run("keeps settings and data over restarts", func(t *testing.T) {
		db, err := s.NewDatabase(t.Context())
		must(t, err)
		for _, halt := range []func() error{s.Stop, s.Crash} {
			must(t, halt())
			if _, err := query(t, db.DSN, "SELECT 'up'"); err == nil {
				t.Fatal("a stopped server answered")
			}
			must(t, s.Restart())
			if got, err := query(t, db.DSN, "SHOW cluster_name"); got != "it's ours" {
				t.Errorf("got %q, %v", got, err)
			}
		}
	})

	t.Run("named by the environment loses only its scratch databases", func(t *testing.T) {
		config, err := pgx.ParseConfig(s.DSN())
		must(t, err)
		t.Setenv(EnvDSN, fmt.Sprintf(`host='%s' port = %d user=postgres dbname=postgres application_name='a \'b\' &c'`, config.Host, config.Port))
		named, err := Open(t.Context())
		must(t, err)
		db, err := named.NewDatabase(t.Context())
		must(t, err)
		got, err := query(t, WithParam(db.DSN, "search_path", "x, y"),
			"SELECT concat_ws('|', current_database(), current_setting('application_name'), current_setting('search_path'))")
		if want := db.Name + "|a 'b' &c|x, y"; got != want {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
		if named.Stop() == nil {
			t.Error("stopped somebody else's server")
		}
		must(t, named.Close())
		if got, err := query(t, s.DSN(), "SELECT count(*)::text FROM pg_database WHERE datname = '"+db.Name+"'"); got != "0" {
			t.Errorf("scratch databases left: %q, %v", got, err)
		}
	})
}

func TestServerGoesWithItsParent(t *testing.T) {
	needServer(t)
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			child := exec.Command(os.Args[0])
			child.Env, child.Stderr = append(os.Environ(), envChild+"=1"), os.Stderr
			_, err := child.StdinPipe()
			must(t, err)
			stdout, err := child.StdoutPipe()
			must(t, err)
			must(t, child.Start())
			line, err := bufio.NewReader(stdout).ReadString('\n')
			must(t, err)
			dsn, dir, _ := strings.Cut(strings.TrimSpace(line), " ")
			_, err = query(t, dsn, "SELECT 'up'")
			must(t, err)

			must(t, child.Process.Signal(signal))
			if child.Wait() == nil {
				t.Error("a signalled process reported success")
			}
			for _, err := os.Stat(dir); err == nil; _, err = os.Stat(dir) {
				time.Sleep(10 * time.Millisecond)
			}
			if _, err := query(t, dsn, "SELECT 'up'"); err == nil {
				t.Error("the server outlived its parent")
			}
		})
	}
}

func TestBadEnvironmentIsNamed(t *testing.T) {
	for name, value := range map[string]string{EnvDSN: "password='secret", EnvBin: t.TempDir()} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(EnvDSN, "")
			t.Setenv(name, value)
			_, err := Open(t.Context())
			if err == nil || !strings.Contains(err.Error(), name) || strings.Contains(err.Error(), "secret") {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestNoServerToBeHadIsExplained(t *testing.T) {
	usual := installDirs
	defer func() { installDirs = usual }()
	installDirs = nil
	for _, name := range []string{EnvDSN, EnvBin, "PATH"} {
		t.Setenv(name, "")
	}
	_, err := Open(t.Context())
	if err == nil || !strings.Contains(err.Error(), "install PostgreSQL, or set "+EnvDSN+" or "+EnvBin) {
		t.Errorf("got %v", err)
	}
}
