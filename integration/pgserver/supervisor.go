package pgserver

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

type step string

const (
	stepInit  step = "init"
	stepCopy  step = "copy" // followed by the directory of a stopped server
	stepStart step = "start"
	stepStop  step = "stop"
	stepCrash step = "crash"
)

// serverScript runs one step for each line of input and answers with its exit status.
// Its input ends when this process does, however that happens, so it can clean
// up when no Go code could.
const serverScript = `
bin=$1 dir=$2
ctl() { "$bin/pg_ctl" -D "$dir/data" -w "$@"; }
halt() { if ctl status; then ctl stop -m "$1"; fi; }
trap 'halt immediate >/dev/null 2>&1; cd /; rm -rf "$dir"' EXIT
trap exit HUP INT PIPE TERM
while read -r step from; do
	case $step in
	init) "$bin/initdb" -D "$dir/data" -U postgres -A trust -E UTF8 --locale=C --no-sync ;;
	copy) cp -Rp "$from/data" "$dir/data" && : >"$dir/data/standby.signal" ;;
	start) ctl start -l "$dir/log" ;;
	stop) halt fast ;;
	crash) halt immediate ;;
	esac </dev/null >>"$dir/log" 2>&1
	echo $?
done
`

// logTail is how many bytes of the log an error quotes.
const logTail = 1500

// supervisor is a shell that owns a private server and its directory.
type supervisor struct {
	bin, dir string
	download bool // the binaries have yet to be put under dir
	cmd      *exec.Cmd
	steps    io.WriteCloser
	statuses *bufio.Reader
}

// newSupervisor runs script with the binaries in bin, or downloaded ones if bin is empty.
func newSupervisor(script, bin string) (_ *supervisor, err error) {
	owner, err := unprivileged()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "unskew-pg-")
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, os.RemoveAll(dir))
		}
	}()
	s := &supervisor{dir: dir, download: bin == ""}
	if s.download {
		bin = filepath.Join(dir, downloadDir, "bin")
	}
	s.bin = bin
	if owner != nil {
		if err := os.Chown(dir, int(owner.Uid), int(owner.Gid)); err != nil {
			return nil, err
		}
	}
	s.cmd = exec.Command("/bin/sh", "-c", script, "unskew-pg", bin, dir)
	s.cmd.Dir = dir
	// PGPORT, PGDATA and the like are meant for some other server.
	s.cmd.Env = []string{"LC_ALL=C", "PATH=" + os.Getenv("PATH"), "LD_LIBRARY_PATH=" + os.Getenv("LD_LIBRARY_PATH")}
	// A group of its own keeps Ctrl-C from interrupting the cleanup.
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: owner}
	if s.steps, err = s.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	stdout, err := s.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	s.statuses = bufio.NewReader(stdout)
	if err := s.cmd.Start(); err != nil {
		return nil, fmt.Errorf("run a shell in %s (as root, TMPDIR must be open to other users): %w", dir, err)
	}
	return s, nil
}

func (s *supervisor) do(st step) error {
	if _, err := fmt.Fprintln(s.steps, st); err != nil {
		return fmt.Errorf("%s: %w", st, err)
	}
	status, err := s.statuses.ReadString('\n')
	if err != nil {
		return fmt.Errorf("%s: %w", st, err)
	}
	if status == "0\n" {
		return nil
	}
	log, err := os.ReadFile(filepath.Join(s.dir, "log"))
	if err != nil {
		return fmt.Errorf("%s failed and left no log: %w", st, err)
	}
	return fmt.Errorf("%s failed; the log ends:\n%s", st, log[max(0, len(log)-logTail):])
}

func (s *supervisor) close() error {
	closeErr := s.steps.Close()
	// The shell's status is that of its last step, which was already reported.
	_ = s.cmd.Wait()
	// What a failed download left may belong to root, and be beyond the shell.
	return errors.Join(closeErr, os.RemoveAll(s.dir))
}

// unprivileged returns the user to run the server as, or nil for the current
// one. PostgreSQL refuses to run as root.
func unprivileged() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		account, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(account.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(account.Gid, 10, 32)
		if uidErr == nil && gidErr == nil {
			return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, nil
		}
	}
	return nil, errors.New(`PostgreSQL does not run as root, and there is no user "postgres" or "nobody"`)
}
