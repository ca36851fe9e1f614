package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// scriptPatience is far longer than any step should need, on however busy a machine.
const scriptPatience = 3 * time.Minute

var scriptCommands = map[string]func(*testscript.TestScript, bool, []string){
	"host":  startHost,
	"halt":  haltHost,
	"json":  checkJSON,
	"save":  saveJSON,
	"until": until,
}

type hostsKey struct{}

type hostProcess struct {
	*exec.Cmd
	name, id string
	exited   chan struct{}
}

func hosts(ts *testscript.TestScript) map[string]*hostProcess {
	return ts.Value(hostsKey{}).(map[string]*hostProcess)
}

// host [-program=PATH] NAME [FLAG...] starts a host on the state folder NAME,
// with its log in NAME.log, and sets $NAME_ID and $NAME_ADDR.
func startHost(ts *testscript.TestScript, _ bool, args []string) {
	program := binDir + "/hypha"
	if other, ok := strings.CutPrefix(args[0], "-program="); ok {
		program, args = ts.MkAbs(other), args[1:]
	}
	name := args[0]
	log, err := os.OpenFile(ts.MkAbs(name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	ts.Check(err)
	defer log.Close()
	h := &hostProcess{name: name, exited: make(chan struct{})}
	h.Cmd = exec.Command(program, append([]string{"host", "--json", "--state", name}, args[1:]...)...)
	h.Dir, h.Stderr = ts.MkAbs("."), log
	ts.Check(ts.Exec("env"))
	h.Env = strings.Split(strings.TrimSpace(ts.ReadFile("stdout")), "\n")
	stdout, err := h.StdoutPipe()
	ts.Check(err)
	ts.Check(h.Start())
	var status struct {
		PeerID string `json:"peer_id"`
		Addrs  []string
	}
	err = json.NewDecoder(stdout).Decode(&status)
	go func() {
		_ = h.Wait() // halt reads the outcome
		close(h.exited)
	}()
	ts.Defer(func() {
		_ = h.Process.Kill() // it may have exited
		<-h.exited
		ts.Logf("%s.log:\n%s", name, ts.ReadFile(name+".log"))
	})
	if err != nil {
		ts.Fatalf("host %s did not start", name)
	}
	h.id, hosts(ts)[name] = status.PeerID, h
	ts.Setenv(name+"_ID", status.PeerID)
	if len(status.Addrs) > 0 {
		ts.Setenv(name+"_ADDR", status.Addrs[0])
	}
}

// halt [-KILL] NAME|PEER_ID signals a host, waits for it, and sets $HALTED to its
// name. Unless it was killed, it must exit cleanly.
func haltHost(ts *testscript.TestScript, _ bool, args []string) {
	signal := syscall.SIGTERM
	if args[0] == "-KILL" {
		signal, args = syscall.SIGKILL, args[1:]
	}
	for _, h := range hosts(ts) {
		if h.name != args[0] && h.id != args[0] {
			continue
		}
		ts.Check(h.Process.Signal(signal))
		select {
		case <-h.exited:
		case <-time.After(scriptPatience):
			ts.Fatalf("host %s did not stop", h.name)
		}
		if signal == syscall.SIGTERM && !h.ProcessState.Success() {
			ts.Fatalf("host %s: %v", h.name, h.ProcessState)
		}
		ts.Setenv("HALTED", h.name)
		return
	}
	ts.Fatalf("no host %s", args[0])
}

// lookUp follows a dotted path through JSON. In a list, a step is an index,
// "len" for its length, or KEY=VALUE for the first element with that field.
func lookUp(text, path string) (string, error) {
	var value any
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil || decoder.More() {
		return "", fmt.Errorf("the output is not one JSON value")
	}
	for step := range strings.SplitSeq(path, ".") {
		list, _ := value.([]any)
		object, _ := value.(map[string]any)
		key, want, search := strings.Cut(step, "=")
		index, err := strconv.Atoi(step)
		switch value = object[step]; {
		case list == nil:
		case step == "len":
			value = len(list)
		case search:
			for i := len(list) - 1; i >= 0; i-- {
				if element, _ := list[i].(map[string]any); fmt.Sprint(element[key]) == want {
					value = element
				}
			}
		case err == nil && index < len(list):
			value = list[index]
		}
		if value == nil {
			return "", fmt.Errorf("no %q in %s", step, path)
		}
	}
	return fmt.Sprint(value), nil
}

func compare(text string, args []string) error {
	path, op, want := args[0], args[1], args[2]
	got, err := lookUp(text, path)
	if err != nil {
		return err
	}
	x, errX := strconv.ParseFloat(got, 64)
	y, errY := strconv.ParseFloat(want, 64)
	numbers := errX == nil && errY == nil
	matches, _ := regexp.MatchString(want, got)
	holds, known := map[string]bool{
		"==": got == want, "!=": got != want, "~": matches,
		"<": numbers && x < y, "<=": numbers && x <= y, ">": numbers && x > y, ">=": numbers && x >= y,
	}[op]
	if !known || !holds {
		return fmt.Errorf("%s is %s, want %s %s", path, got, op, want)
	}
	return nil
}

// json PATH OP VALUE checks the last command's output.
func checkJSON(ts *testscript.TestScript, neg bool, args []string) {
	if err := compare(ts.ReadFile("stdout"), args); neg && err == nil {
		ts.Fatalf("unexpectedly, %v", args)
	} else if !neg {
		ts.Check(err)
	}
}

// save NAME PATH sets $NAME from the last command's output.
func saveJSON(ts *testscript.TestScript, _ bool, args []string) {
	value, err := lookUp(ts.ReadFile("stdout"), args[1])
	ts.Check(err)
	ts.Setenv(args[0], value)
}

// until [PATH OP VALUE] -- COMMAND... repeats a command until it succeeds and
// its JSON passes the check. With "!", until it fails.
func until(ts *testscript.TestScript, neg bool, args []string) {
	check, command := args[:0], args[1:]
	if args[0] != "--" {
		check, command = args[:3], args[4:]
	}
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		err := ts.Exec(command[0], command[1:]...)
		if err == nil && len(check) > 0 {
			err = compare(ts.ReadFile("stdout"), check)
		}
		if (err != nil) == neg {
			return
		} else if time.Since(start) > scriptPatience {
			ts.Fatalf("gave up: %v\n%s%s", err, ts.ReadFile("stdout"), ts.ReadFile("stderr"))
		}
	}
}
