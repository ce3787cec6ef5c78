// Package remote runs functions in child processes, which are further copies of
// the running program. A test binary or a main program declares them with
// [Register], and calls [ServeIfChild] before anything else:
//
//	var double = remote.Register("double", func(_ context.Context, n int) (int, error) { return 2 * n, nil })
//
//	func main() {
//		remote.ServeIfChild()
//		child, err := remote.Start()
//		...
//		four, err := double.Call(ctx, child, 2)
//	}
//
// A child ends when its parent does, however that happens.
package remote

import (
	"errors"
	"fmt"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
)

// Process is a child process. It is safe for concurrent use.
type Process struct {
	cmd    *exec.Cmd
	client *rpc.Client
	killed atomic.Bool
	exited chan struct{}
	status error // set before exited is closed
}

// Start starts a child. Its output goes to this process's standard error.
func Start() (*Process, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return StartProgram(program)
}

// StartProgram is [Start] for another build, which has the functions that it registers itself.
func StartProgram(program string) (*Process, error) {
	childIn, parentOut, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childIn.Close()
	parentIn, childOut, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, parentOut.Close())
	}
	defer childOut.Close()
	link := pipes{parentIn, parentOut}

	cmd := exec.Command(program)
	// A data race ends the child at once, or killing it would hide the race.
	cmd.Env = append(os.Environ(), envChild+"=1", "GORACE=halt_on_error=1 atexit_sleep_ms=0 "+os.Getenv("GORACE"))
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	cmd.ExtraFiles = []*os.File{childIn, childOut}
	// The kernel hangs up on a stopped group that is orphaned, so a paused child
	// does not outlive its parent either.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(fmt.Errorf("start a child process: %w", err), link.Close())
	}
	p := &Process{cmd: cmd, client: jsonrpc.NewClient(link), exited: make(chan struct{})}
	go func() {
		p.status = cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

// PID returns the operating system's id of the process.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Pause stops the process where it is, with SIGSTOP. Calls wait for Resume.
func (p *Process) Pause() error { return p.cmd.Process.Signal(syscall.SIGSTOP) }

// Resume undoes Pause.
func (p *Process) Resume() error { return p.cmd.Process.Signal(syscall.SIGCONT) }

// Kill ends the process with SIGKILL and waits for it. Calls under way fail.
func (p *Process) Kill() error {
	if err := p.cmd.Process.Kill(); err != nil {
		return err
	}
	p.killed.Store(true)
	<-p.exited
	return nil
}

// Close has the process exit, without waiting for calls under way. It fails if the
// process crashed, and may be called again, or after Kill.
func (p *Process) Close() error {
	_ = p.client.Close() // these fail only if that is done already
	_ = p.Resume()
	if <-p.exited; p.status != nil && !p.killed.Load() {
		return fmt.Errorf("child process %d: %w", p.PID(), p.status)
	}
	return nil
}

// pipes is one end of the link between a parent and a child.
type pipes struct{ in, out *os.File }

func (p pipes) Read(b []byte) (int, error)  { return p.in.Read(b) }
func (p pipes) Write(b []byte) (int, error) { return p.out.Write(b) }
func (p pipes) Close() error                { return errors.Join(p.out.Close(), p.in.Close()) }
