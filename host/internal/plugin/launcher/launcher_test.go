package launcher

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const envRole = "LAUNCHER_TEST_ROLE"

func TestMain(m *testing.M) {
	Enter()
	switch os.Getenv(envRole) {
	case "threads": // tells what each may do, and what a child may
		statuses, _ := filepath.Glob("/proc/self/task/*/status")
		out, _ := exec.Command("/bin/sh", "-c", os.Args[1]).CombinedOutput()
		for _, path := range statuses {
			status, _ := os.ReadFile(path)
			out = append(out, status...)
		}
		os.Stdout.Write(out)
		syscall.Exit(0)
	case "hog":
		for held := [][]byte{}; len(held) < 1024; time.Sleep(time.Millisecond) {
			held = append(held, bytes.Repeat([]byte{1}, 1<<20))
			_ = held
		}
		time.Sleep(time.Minute)
	case "daemon": // leaves its session, as a daemon does
		cmd := exec.Command("sleep", "600")
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: adopts}
		if cmd.Start() != nil {
			os.Exit(1)
		}
		os.Stdout.WriteString(strconv.Itoa(cmd.Process.Pid) + "\n")
		syscall.Exit(0)
	case "host":
		l, _ := New(Config{})
		spec := shell(os.TempDir(), daemon+"; echo $$; sleep 600")
		spec.Stdout, spec.Memory = os.Stdout, 1<<30
		p, _ := l.Start(spec)
		_ = p.Wait()
	default:
		m.Run()
	}
}

const daemon = envRole + `=daemon "$SELF"`

func shell(dir, script string) Spec {
	self, _ := os.Executable()
	return Spec{
		Path: "/bin/sh", Args: []string{"-c", script}, Dir: dir,
		Env: []string{"PATH=/usr/bin:/bin", "SELF=" + self}, Granted: []string{self},
	}
}

func newLauncher(t *testing.T, c Config) *Launcher {
	t.Helper()
	l, err := New(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

func run(t *testing.T, l *Launcher, s Spec) (string, error) {
	t.Helper()
	var out bytes.Buffer
	s.Stdout, s.Stderr = &out, &out
	p, err := l.Start(s)
	if err != nil {
		t.Fatal(err)
	}
	err = p.Wait()
	return out.String(), err
}

// begin starts a script, and returns the reader of its lines.
func begin(t *testing.T, l *Launcher, s Spec) (*Process, *bufio.Scanner) {
	t.Helper()
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	defer w.Close()
	s.Stdout = w
	p, err := l.Start(s)
	if err != nil {
		t.Fatal(err)
	}
	return p, bufio.NewScanner(r)
}

func nextPid(t *testing.T, lines *bufio.Scanner) int {
	t.Helper()
	lines.Scan()
	pid, err := strconv.Atoi(lines.Text())
	if err != nil {
		t.Fatal(err)
	}
	return pid
}

func alive(pid int) bool { return syscall.Kill(pid, 0) == nil }

func TestWaitNamesHowTheProgramEnded(t *testing.T) {
	l := newLauncher(t, Config{})
	for script, want := range map[string]string{"true": "", "exit 3": "exit status 3", "kill -SEGV $$": "SIGSEGV"} {
		_, err := run(t, l, shell(t.TempDir(), script))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", script, err, want)
		}
	}
	for _, confine := range []bool{false, true} {
		_, err := run(t, l, Spec{Path: "/no/such/program", Dir: t.TempDir(), Confine: confine})
		if err == nil || !strings.Contains(err.Error(), "/no/such/program: no such file") {
			t.Errorf("a missing program: got %v", err)
		}
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, syscall.ENOSPC }

func TestProgramWhoseOutputIsLostHasNotSucceeded(t *testing.T) {
	spec := shell(t.TempDir(), "echo result")
	spec.Stdout = fullDisk{}
	p, err := newLauncher(t, Config{}).Start(spec)
	if err != nil {
		t.Fatal(err)
	}
	if err := p.Wait(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v", err)
	}
}

func TestProgramSeesOnlyTheGivenEnvironment(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	out, err := run(t, newLauncher(t, Config{}), Spec{Path: "/usr/bin/env", Env: []string{"A=b"}})
	if out != "A=b\n" || err != nil {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestEachTaskOfASeriesGetsASpareOfItsOwnThatFitsItsLimits(t *testing.T) {
	l := newLauncher(t, Config{})
	spares := func() (supervisors []int) {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, s := range l.spares {
			s.expiry.Reset(time.Hour)
			supervisors = append(supervisors, s.supervisor)
		}
		return supervisors
	}
	for i, memory := range []int64{1 << 30, 1 << 30, 2 << 30} {
		var stdout, stderr bytes.Buffer
		dir := resolve([]string{t.TempDir()})[0]
		spec := shell(dir, "echo x >own && pwd -P && echo $N >&2")
		spec.Env = append(spec.Env, "N="+strconv.Itoa(i))
		spec.Stdout, spec.Stderr, spec.Series, spec.Confine, spec.Memory = &stdout, &stderr, true, true, memory
		ready := spares()
		p, err := l.Start(spec)
		if err != nil {
			t.Fatal(err)
		}
		spares()
		if err := p.Wait(); err != nil || stdout.String() != dir+"\n" || stderr.String() != strconv.Itoa(i)+"\n" {
			t.Errorf("task %d: %v, %q, %q", i, err, &stdout, &stderr)
		}
		if took := slices.Contains(ready, p.supervisor); took != (i == 1) {
			t.Errorf("task %d: whether it took a spare is %v", i, took)
		}
	}
	left := spares()
	for _, pid := range left {
		left = append(left, descendants(pid)...)
	}
	if l.Close(); len(left) < 2 || slices.ContainsFunc(left, alive) {
		t.Errorf("the spares %v must end with their launcher", left)
	}
}

func TestDaemonBelongsToItsTaskAndEndsWithIt(t *testing.T) {
	l := newLauncher(t, Config{})
	p, lines := begin(t, l, shell(t.TempDir(), daemon+"; echo $$; exec sleep 600"))
	other, otherLines := begin(t, l, shell(t.TempDir(), "echo $$; exec sleep 600"))
	orphan, root, stranger := nextPid(t, lines), nextPid(t, lines), nextPid(t, otherLines)
	if !p.Owns(orphan) || !p.Owns(root) || p.Owns(stranger) || other.Owns(orphan) || p.Owns(os.Getpid()) || p.Owns(0) {
		t.Error("a task must own its own processes and no others")
	}
	if err := syscall.Kill(root, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	if err := p.Wait(); err == nil || alive(orphan) || !alive(stranger) {
		t.Errorf("after Wait: error %v, daemon alive %v, other task alive %v", err, alive(orphan), alive(stranger))
	}
}

func TestStopAsksBeforeItKills(t *testing.T) {
	l := newLauncher(t, Config{})
	polite := shell(t.TempDir(), "trap 'exit 0' TERM; echo $$; while :; do sleep 0.05; done")
	polite.Grace = time.Hour
	p, lines := begin(t, l, polite)
	nextPid(t, lines)
	if p.Stop(); p.Wait() != nil {
		t.Errorf("a program that handles SIGTERM: %v", p.Wait())
	}

	deaf := shell(t.TempDir(), "trap '' TERM; echo $$; sleep 600")
	deaf.Grace = 50 * time.Millisecond
	p, lines = begin(t, l, deaf)
	pid := nextPid(t, lines)
	p.Stop()
	if exit, _ := errors.AsType[*ExitError](p.Wait()); exit == nil || exit.Signal != syscall.SIGKILL || alive(pid) {
		t.Errorf("a program that ignores SIGTERM: %v", p.Wait())
	}
}

func TestNothingOutlivesAKilledHost(t *testing.T) {
	host := exec.Command(os.Args[0])
	host.Env = []string{envRole + "=host"}
	out, err := host.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := host.Start(); err != nil {
		t.Fatal(err)
	}
	lines := bufio.NewScanner(out)
	pids := []int{nextPid(t, lines), nextPid(t, lines)}
	if err := host.Process.Kill(); err != nil {
		t.Fatal(err)
	}
	_, _ = io.Copy(io.Discard, out) // until the supervisor, which holds the pipe, has exited
	_ = host.Wait()
	if slices.ContainsFunc(pids, alive) {
		t.Errorf("one of %v is still running", pids)
	}
}

func TestTaskOverItsMemoryIsEndedWithThatReason(t *testing.T) {
	for _, how := range []string{"best means", "polling"} {
		l := newLauncher(t, Config{})
		if how == "polling" {
			l.cgroups = nil
		}
		// The shell would hide its child's death, and go on.
		spec := shell(t.TempDir(), envRole+`=hog "$SELF"; sleep 600`)
		spec.Memory, spec.CPU = 96<<20, 1
		if _, err := run(t, l, spec); err == nil || !strings.Contains(err.Error(), "out of memory: it needed more than its limit of 96 MiB") {
			t.Errorf("%s: got %v", how, err)
		}
	}
}

func TestTaskOverTheDiskCapIsEndedWithThatReason(t *testing.T) {
	l := newLauncher(t, Config{Disk: 1 << 20})
	for _, script := range []string{"cat /dev/zero >big", "for i in 1 2 3; do head -c 500000 /dev/zero >f$i; done; sleep 600"} {
		spec := shell(t.TempDir(), script)
		spec.Confine = true
		if _, err := run(t, l, spec); err == nil || !strings.Contains(err.Error(), "cap of 1.0 MiB") {
			t.Errorf("%s: got %v", script, err)
		}
	}
}

func TestHiddenFolderIsCutOutOfWhatIsVisible(t *testing.T) {
	home := resolve([]string{t.TempDir()})[0]
	for _, dir := range []string{"data", "var/state/keys", "var/other"} {
		if err := os.MkdirAll(filepath.Join(home, dir), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Symlink("var/state", filepath.Join(home, "link")); err != nil {
		t.Fatal(err)
	}
	got := visible([]string{home, home + "/link", home + "/var/state/keys"}, []string{home + "/link"})
	if want := []string{home + "/data", home + "/var/other"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestCgroupsAreLocatedUnderTheHostsOwn(t *testing.T) {
	const unified = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
	const container = "31 24 0:27 /box /cg/memory rw - cgroup cgroup rw,memory\n32 24 0:28 /box /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
	const service = "/sys/fs/cgroup/system.slice/hypha.service"
	for _, c := range []struct {
		membership, mounts string
		want               cgroups
	}{
		{"0::/system.slice/hypha.service\n", unified, cgroups{2, service, service, service}},
		{"4:memory:/box/a\n3:cpu,cpuacct:/box\n0::/\n", unified + container, cgroups{1, "/cg/memory/a", "/cg/cpu", ""}},
	} {
		if got, err := locateCgroups(c.membership, c.mounts); err != nil || *got != c.want {
			t.Errorf("got %+v, %v; want %+v", got, err, c.want)
		}
	}
}
