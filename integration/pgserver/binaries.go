package pgserver

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	embedded "github.com/fergusstrange/embedded-postgres"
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

// download has embedded-postgres fetch, cache and unpack a server under dir.
// The supervisor runs it, as the library can neither drop root nor stop a server
// whose parent was killed.
func download(dir string) error {
	dist := filepath.Join(dir, downloadDir)
	// The library has no call that only unpacks. A locale that initdb rejects
	// ends Start just after that, before any server runs.
	err := embedded.NewDatabase(embedded.DefaultConfig().
		Version(embedded.V16).
		Port(0). // it first checks that the port is free, which 0 always is
		BinariesPath(dist).
		RuntimePath(filepath.Join(dir, "unpack")).
		Locale("unpack-only").
		Encoding("unpack-only").
		Logger(io.Discard)).Start()
	if !hasBinaries(filepath.Join(dist, "bin")) {
		return fmt.Errorf("no server is installed and none could be downloaded; install PostgreSQL, or set %s or %s: %w",
			EnvDSN, EnvBin, err)
	}
	return handOver(dist)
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
