package pgserver

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// installDirs are where packages put the server's binaries, often off the PATH.
var installDirs = []string{
	"/usr/lib/postgresql/[1-9][0-9]/bin",
	"/usr/pgsql-[1-9][0-9]/bin",
	"/usr/libexec/postgresql[1-9][0-9]",
	"/usr/local/pgsql/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/latest/bin",
}

// downloadDir is where, under a server's directory, downloaded binaries go.
const downloadDir = "dist"

// findBinaries returns the directory of an installed server, or "" if none is.
func findBinaries() (string, error) {
	if dir := os.Getenv(EnvBin); dir != "" {
		if !hasBinaries(dir) {
			return "", fmt.Errorf("%s: %q does not hold initdb, pg_ctl and postgres", EnvBin, dir)
		}
		return filepath.Abs(dir)
	}
	var candidates []string
	if path, err := exec.LookPath("pg_ctl"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			candidates = append(candidates, filepath.Dir(path))
		}
	}
	for _, pattern := range installDirs {
		dirs, _ := filepath.Glob(pattern) // fails only on a malformed pattern
		slices.Reverse(dirs)              // newest first
		candidates = append(candidates, dirs...)
	}
	if i := slices.IndexFunc(candidates, hasBinaries); i >= 0 {
		return candidates[i], nil
	}
	return "", nil
}

func hasBinaries(dir string) bool {
	for _, name := range []string{"initdb", "pg_ctl", "postgres"} {
		if _, err := os.Stat(filepath.Join(dir, name)); err != nil {
			return false
		}
	}
	return true
}

// download puts a server's binaries under dir.
func download(ctx context.Context, dir string) error {
	dist := filepath.Join(dir, downloadDir)
	if err := fetch(ctx, dist); err != nil {
		return fmt.Errorf("no server is installed and none could be downloaded; install PostgreSQL, or set %s or %s: %w",
			EnvDSN, EnvBin, err)
	}
	return handOver(dist)
}

// fetch runs the program of that name, which is a module of its own in a clone.
func fetch(ctx context.Context, dist string) error {
	dist, err := filepath.Abs(dist)
	if err != nil {
		return err
	}
	here, err := goCommand(ctx, "list", "-f", "{{.Dir}}", "github.com/unskew/unskew/integration/pgserver")
	if err != nil {
		return err
	}
	_, err = goCommand(ctx, "-C", filepath.Join(here, "fetch"), "run", ".", dist)
	return err
}

func goCommand(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	command := exec.CommandContext(ctx, "go", args...)
	command.Env, command.Stderr = append(os.Environ(), "GOWORK=off"), &stderr
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %w\n%s", strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(output)), nil
}

// handOver gives a tree to the user who runs the server, and later removes it.
func handOver(root string) error {
	owner, err := unprivileged()
	if owner == nil {
		return err
	}
	return filepath.WalkDir(root, func(path string, _ os.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return os.Lchown(path, int(owner.Uid), int(owner.Gid))
	})
}
