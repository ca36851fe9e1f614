package dht_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// python drives testdata/peers.py.
type python struct {
	tb  testing.TB
	in  io.Writer
	out *json.Decoder
}

const noHivemind = "hivemind is not installed; run host/dht/testdata/install-hivemind.sh"

// startPython returns nil if hivemind is not installed.
func startPython(tb testing.TB) *python {
	home, _ := os.UserHomeDir()
	interpreter := filepath.Join(home, ".cache", "hypha", "hivemind", "bin", "python")
	if _, err := os.Stat(interpreter); err != nil {
		return nil
	}
	log := must(os.Create(filepath.Join(tb.TempDir(), "stderr")))
	cmd := exec.Command(interpreter, filepath.Join("testdata", "peers.py"))
	cmd.Stderr, cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
	in, out := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(cmd.Start())
	tb.Cleanup(func() {
		// Each peer is a process with a daemon, all in the script's process group.
		kill := func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
		defer time.AfterFunc(10*time.Second, kill).Stop()
		_ = in.Close()
		_ = cmd.Wait()
		kill()
		if _ = log.Close(); tb.Failed() {
			tb.Logf("hivemind's log:\n%s", must(os.ReadFile(log.Name())))
		}
	})
	return &python{tb, in, json.NewDecoder(bufio.NewReader(out))}
}

func (p *python) eval(format string, args ...any) (value string) {
	p.tb.Helper()
	expression := fmt.Sprintf(format, args...)
	fmt.Fprintln(p.in, expression)
	if err := p.out.Decode(&value); err != nil {
		p.tb.Fatalf("%s: %v", expression, err)
	}
	return value
}
