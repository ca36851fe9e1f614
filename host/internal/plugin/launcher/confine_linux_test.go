//go:build full

package launcher

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func need(t *testing.T, have bool, what string) {
	t.Helper()
	if !have && os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s", what)
	} else if !have {
		t.Skipf("this test needs %s", what)
	}
}

func TestConfinedTaskReachesOnlyWhatItWasGiven(t *testing.T) {
	need(t, landlockVersion() >= 6, "Landlock version 6")
	home, elsewhere := t.TempDir(), t.TempDir()
	work := filepath.Join(home, "state/tasks/1")
	for _, file := range []string{home + "/state/key", home + "/state/tasks/2/theirs", home + "/data/rows", work + "/own", elsewhere + "/diary"} {
		if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(file, []byte("text"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	l := newLauncher(t, Config{Hide: []string{home + "/state"}})
	host := fmt.Sprint("/proc/", os.Getpid())
	for script, allowed := range map[string]bool{
		"cat own && mkdir a b && mv own a && ln a/own b/own && mv a/own .": true,
		"cat " + home + "/data/rows >/dev/null":                            true,
		"cat /proc/self/status /etc/passwd":                                true,
		"echo x >" + home + "/data/rows":                                   false,
		"cat " + home + "/state/key":                                       false,
		"ls " + home + "/state":                                            false,
		"cat ../2/theirs":                                                  false,
		"ln -s ../../key soft && cat soft":                                 false,
		"ln ../../key hard":                                                false,
		"cat " + elsewhere + "/diary":                                      false,
		"cat " + host + "/environ":                                         false,
		"cat " + host + "/root" + home + "/state/key":                      false,
		"kill -0 $PPID":                                                    false,
	} {
		spec := shell(work, script)
		spec.Confine, spec.ReadPaths = true, []string{home}
		if out, err := run(t, l, spec); (err == nil) != allowed {
			t.Errorf("%s: allowed should be %v, got %v: %.100s", script, allowed, err, out)
		}
	}
}

func TestProgramThatIsConfinedInPlaceKeepsNothingOnAnyThread(t *testing.T) {
	need(t, landlockVersion() > 0, "Landlock")
	secret := filepath.Join(t.TempDir(), "diary")
	if err := os.WriteFile(secret, []byte("dear diary"), 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := run(t, newLauncher(t, Config{}), Spec{
		Args: []string{"echo x >own && echo wrote; cat " + secret + "; env; ls /proc/self/fd/4"},
		Env:  []string{envRole + "=threads"}, Dir: t.TempDir(), Confine: true, InPlace: true, Memory: 1 << 30,
	})
	if err != nil || !strings.Contains(out, "wrote") || !strings.Contains(out, "fd/4': No such") || strings.Contains(out, "dear") || strings.Contains(out, envStage) {
		t.Errorf("got %v: %.1000s", err, out)
	}
	threads := strings.Count(out, "CapPrm:")
	for _, want := range []string{"CapPrm:\t0000000000000000", "CapEff:\t0000000000000000", "NoNewPrivs:\t1"} {
		if n := strings.Count(out, want); n != threads || n < 2 {
			t.Errorf("%d of %d threads have %s", n, threads, want)
		}
	}
}

func TestCgroupHoldsTheLeaseAndIsRemoved(t *testing.T) {
	l := newLauncher(t, Config{})
	need(t, l.cgroups != nil, "permission to make cgroups")
	spec := shell(t.TempDir(), "echo $$; sleep 600")
	spec.CPU, spec.Memory = 0.25, 64<<20
	p, lines := begin(t, l, spec)
	membership, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", nextPid(t, lines)))
	if err != nil {
		t.Fatal(err)
	}
	_, name, _ := strings.Cut(string(membership), "hypha-task-")
	name, _, _ = strings.Cut(name, "\n")
	g := l.cgroups.group("hypha-task-" + name)
	files := map[int][2]string{1: {"cpu.cfs_quota_us", "memory.limit_in_bytes"}, 2: {"cpu.max", "memory.max"}}[g.version]
	quota, memory := readNumbers(filepath.Join(g.cpu, files[0])), readNumbers(filepath.Join(g.memory, files[1]))
	if len(quota) == 0 || quota[0] != cpuPeriod/4 || len(memory) == 0 || memory[0] != 64<<20 {
		t.Errorf("quota %v, memory %v", quota, memory)
	}
	p.Kill()
	_ = p.Wait()
	for _, dir := range g.dirs {
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("%s was left behind", dir)
		}
	}
}

func TestGPUTasksChildMayNameItsThreadsAndWriteNothingElseInProc(t *testing.T) {
	need(t, landlockVersion() > 0, "Landlock")
	l := newLauncher(t, Config{})
	const name = `sh -c 'printf cuda >/proc/self/task/$$/comm && grep -x cuda /proc/$$/comm'; exit`
	// The others are only opened, so a fault here changes no setting.
	for _, c := range []struct {
		script       string
		gpu, allowed bool
	}{
		{name, true, true},
		{name, false, false},
		{"echo x >file && cat file", true, true},
		{"true >>/proc/sys/kernel/domainname", true, false},
		{"true >>/proc/$PPID/oom_score_adj", true, false},
		{"true >>/proc/$PPID/task/$PPID/comm", true, false},
	} {
		spec := shell(t.TempDir(), c.script)
		spec.Confine, spec.GPU, spec.Memory = true, c.gpu, 1<<30
		if out, err := run(t, l, spec); (err == nil) != c.allowed {
			t.Errorf("%+v: got %v: %s", c, err, out)
		}
	}
}
