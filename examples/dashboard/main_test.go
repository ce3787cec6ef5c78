package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/unskew/unskew/integration/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Run(m)) }

func TestTheWorkloadFillsThePageAndStopsCleanly(t *testing.T) {
	dsn := pgtest.NewDatabase(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	served := make(chan error, 1)
	go func() {
		served <- serve(ctx, listener, dsn)
		stop()
	}()
	defer func() {
		stop()
		if err := <-served; err != nil {
			t.Error(err)
		}
	}()

	get := func(path string) string {
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+listener.Addr().String()+path, nil)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return ""
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return string(body)
	}
	for _, want := range []struct{ path, text string }{
		{"/", "<title>unskew</title>"},
		{"/?view=data", `"structures":[{`},
		{"/?view=data", `"hottest":[{`},
		{"/?view=data", `"widest":[{`},
		{"/metrics", `unskew_commits_total{transaction="count view"}`},
	} {
		for !strings.Contains(get(want.path), want.text) {
			if ctx.Err() != nil {
				t.Fatalf("%s never showed %s", want.path, want.text)
			}
			time.Sleep(50 * time.Millisecond)
		}
	}
}
