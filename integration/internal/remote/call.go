package remote

import (
	"context"
	"encoding/json"
	"fmt"
	"net/rpc"
	"net/rpc/jsonrpc"
	"os"
)

const envChild = "UNSKEW_REMOTE_CHILD"

// functions is written only while packages are initialized.
var functions = map[string]func(json.RawMessage) (any, error){}

// Func is a function that can be called in a child.
type Func[Args, Result any] struct{ name string }

// None is the argument or the result of a function that has none.
type None struct{}

// Register makes f callable. It must run in the child too, so use it to initialize
// a package-level variable. Args and Result travel as JSON, and an error as its
// text. Calls run concurrently, and their context is never cancelled.
func Register[Args, Result any](name string, f func(context.Context, Args) (Result, error)) Func[Args, Result] {
	if functions[name] != nil {
		panic("remote: two functions are named " + name)
	}
	functions[name] = func(encoded json.RawMessage) (any, error) {
		var args Args
		if err := json.Unmarshal(encoded, &args); err != nil {
			return nil, err
		}
		return f(context.Background(), args)
	}
	return Func[Args, Result]{name}
}

// Call runs the function in p. If ctx ends first, the function goes on there.
func (f Func[Args, Result]) Call(ctx context.Context, p *Process, args Args) (result Result, err error) {
	encoded, err := json.Marshal(args)
	if err != nil {
		return result, err
	}
	var answer reply
	done := make(chan error, 1)
	// Even sending can block, if the child is paused.
	go func() { done <- p.client.Call("child.Run", request{f.name, encoded}, &answer) }()
	select {
	case err = <-done:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return result, fmt.Errorf("%s in process %d: %w", f.name, p.PID(), err)
	}
	err = json.Unmarshal(answer.Result, &result)
	return result, err
}

// These are aliases because net/rpc takes only exported or unnamed types.
type (
	request = struct {
		Name string
		Args json.RawMessage
	}
	reply = struct{ Result json.RawMessage }
)

type child struct{}

func (child) Run(r request, answer *reply) error {
	f := functions[r.Name]
	if f == nil {
		return fmt.Errorf("no function is registered as %q", r.Name)
	}
	result, err := f(r.Args)
	if err == nil {
		answer.Result, err = json.Marshal(result)
	}
	return err
}

// ServeIfChild returns at once, unless [Start] started this process. Then it
// serves calls and never returns.
func ServeIfChild() {
	if os.Getenv(envChild) == "" {
		return
	}
	server := rpc.NewServer()
	if err := server.RegisterName("child", child{}); err != nil {
		panic(err)
	}
	server.ServeCodec(jsonrpc.NewServerCodec(lifeline{pipes{os.NewFile(3, "calls"), os.NewFile(4, "replies")}}))
	os.Exit(1) // the parent sent something that is not a call
}

// lifeline ends the process when the parent lets go of the link.
type lifeline struct{ pipes }

func (l lifeline) Read(b []byte) (int, error) {
	n, err := l.pipes.Read(b)
	if err != nil {
		os.Exit(0)
	}
	return n, nil
}
