package plugin

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/shirou/gopsutil/v4/process"
	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

// frozen returns a plugin that was built for version 1 of the protocol. It is
// never to be built again: it stands for all those that people have installed.
func frozen(t testing.TB) []byte {
	code := read(t, "testdata/v1.wasm")
	if manifest.Checksum(code) != "sha256:e27a9817192396e39681c10bc614cdaf793313bf5fb0f096d94391660ca2fbf3" {
		t.Fatal("testdata/v1.wasm has been changed")
	}
	return code
}

// saying is the frozen plugin with another reason of the same length.
func saying(t testing.TB, unit string) []byte {
	return bytes.ReplaceAll(frozen(t), []byte("KiB"), []byte(unit))
}

var large = make([]byte, 2048)

func rejects(t testing.TB, s *Set, reason string) func() bool {
	return func() bool {
		err := ask(t, s, "key", large...)
		return err != nil && strings.Contains(err.Error(), reason)
	}
}

func TestFrozenVersion1PluginStillWorks(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "old", "wasm", frozen(t), fields{"checksum": manifest.Checksum(frozen(t))})
	s := load(t, Config{Dir: dir})
	must(t, ask(t, s, "key", large[:1024]...))
	wantError(t, ask(t, s, "key", large[:1025]...), `rejected by validator "old": the value is over 1 KiB`)
}

func TestBareModuleIsDroppedInReplacedAndRemoved(t *testing.T) {
	t.Parallel()
	dir, log := t.TempDir(), new(logBook)
	path := filepath.Join(dir, "small.wasm")
	s := load(t, Config{Dir: dir, Logger: log.logger()})
	must(t, ask(t, s, "key", large...))

	must(t, os.WriteFile(path, frozen(t), 0o600))
	eventually(t, "it rejects", rejects(t, s, `validator "small": the value is over 1 KiB`))

	// A copy that has stalled.
	next := saying(t, "NEW")
	must(t, os.WriteFile(path, next[:len(next)/2], 0o600))
	eventually(t, "the half is tried", func() bool { return info(s, "small").Health == Stale })
	wantError(t, ask(t, s, "key", large...), "1 KiB")
	eventually(t, "the log says why", func() bool { return strings.Contains(log.String(), "cut short") })

	must(t, os.WriteFile(path, next, 0o600))
	eventually(t, "the new one rejects", rejects(t, s, "1 NEW"))
	if i := info(s, "small"); i.Health != Healthy || i.Stock || i.Runtime != "wasm" || i.Kind != Validator {
		t.Errorf("got %+v", i)
	}

	if i := info(s, "small"); i.Checksum != manifest.Checksum(next) || len(i.Rejections) != 1 || i.Rejections[0].What != `a write of "key"` {
		t.Errorf("got %+v", i)
	}

	deleted := time.Now()
	must(t, os.Remove(path))
	eventually(t, "it is gone", func() bool { return !s.Validates(sdk.SubjectRecord) && len(s.List()) == 0 })
	if time.Since(deleted) < 5*time.Second || !strings.Contains(log.String(), "validator removed") {
		t.Errorf("it was gone after %v, with the log\n%s", time.Since(deleted), log)
	}
}

func TestNoRecordSlipsThroughAReplacementOrARenaming(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	install(t, dir, "small", "wasm", frozen(t), nil)
	s := load(t, Config{Dir: dir})
	done := make(chan struct{})
	var wg sync.WaitGroup
	defer wg.Wait()
	defer close(done)
	wg.Go(func() {
		for rejected := rejects(t, s, "rejected by"); rejected(); runtime.Gosched() {
			select {
			case <-done:
				return
			default:
			}
		}
		t.Error("a call was not rejected")
	})
	install(t, dir, "small", "wasm", saying(t, "TWO"), nil)
	eventually(t, "the second serves", rejects(t, s, "TWO"))
	must(t, os.Rename(filepath.Join(dir, "small"), filepath.Join(dir, "moved")))
	must(t, os.WriteFile(filepath.Join(dir, "moved", "program"), saying(t, "END"), 0o600))
	eventually(t, "the third serves", rejects(t, s, "END"))
}

func TestCrashedPluginRestartsFromTheFileThatWasVerified(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	install(t, dir, "v", "process", unruly(t, "process"), fields{"checksum": manifest.Checksum(unruly(t, "process"))})
	s := load(t, Config{Dir: dir, Settings: map[string]fields{"v": {"word": "original"}}})
	must(t, os.WriteFile(filepath.Join(dir, "v", "program"), []byte("#!/bin/sh\n"), 0o600))
	eventually(t, "the change is refused", func() bool { return strings.Contains(info(s, "v").Error, "checksum") })
	wantError(t, ask(t, s, "exit"), "exit status 3")
	eventually(t, "it is back, with its settings", func() bool { return strings.HasSuffix(ask(t, s, "word").Error(), "original") })
}

func TestReplacedProcessIsEnded(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	install(t, dir, "v", "process", unruly(t, "process"), nil)
	s := load(t, Config{Dir: dir})
	_, word, _ := strings.Cut(ask(t, s, "pid").Error(), ": ")
	pid, err := strconv.Atoi(word)
	must(t, err)
	install(t, dir, "v", "wasm", frozen(t), nil)
	eventually(t, "the old process is gone", func() bool { return syscall.Kill(pid, 0) != nil })
	wantError(t, ask(t, s, "key", large...), "1 KiB")
}

func TestTwoPluginsOfOneNameAreAnError(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "small", "wasm", frozen(t), nil)
	must(t, os.WriteFile(filepath.Join(dir, "small.wasm"), frozen(t), 0o600))
	_, err := tryLoad(t, Config{Dir: dir})
	wantError(t, err, "same kind and name")
}

func TestMemoryStaysFlatOverAMillionValidationsAndAHundredReloads(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "small", "wasm", frozen(t), nil)
	s := load(t, Config{Dir: dir, InProcess: true})
	records := slices.Repeat([]sdk.Record{{Subject: sdk.SubjectRecord, Value: large[:8]}}, 10_000)
	goroutines := runtime.NumGoroutine()
	self, err := process.NewProcess(int32(os.Getpid()))
	must(t, err)
	after := func(reloads int) (heap, mapped int64) {
		for range reloads {
			s.begin("small", "")
			must(t, s.finish("small").err)
			must(t, errors.Join(s.Validate(t.Context(), records)...))
		}
		eventually(t, "the old versions are closed", func() bool { return runtime.NumGoroutine() <= goroutines })
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		memory, err := self.MemoryInfo()
		must(t, err)
		return int64(stats.HeapAlloc), int64(memory.VMS)
	}
	heap, mapped := after(2)
	// A hundred instances map 12 GiB. The slack is for the runtime's new threads.
	if lateHeap, lateMapped := after(100); lateHeap-heap > 4<<20 || lateMapped-mapped > 3<<30 {
		t.Errorf("the heap grew by %d bytes, and the address space by %d", lateHeap-heap, lateMapped-mapped)
	}
}

func TestAModuleLoadsUnderAnyFileNameFromAFolderThatComesLater(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "plugins")
	s := load(t, Config{Dir: dir})
	must(t, os.Mkdir(dir, 0o700))
	for file, name := range map[string]string{"limit-1.2.wasm": "limit-1-2", "Limit (1).wasm": "limit-1"} {
		must(t, os.WriteFile(filepath.Join(dir, file), frozen(t), 0o600))
		eventually(t, name+" serves", func() bool { return info(s, name).Health == Healthy })
	}
	wantError(t, ask(t, load(t, Config{Dir: dir}), "key", large...), "1 KiB")
}

func TestWhatIsNotLaidOutAsAPluginIsListedWithTheFix(t *testing.T) {
	dir := t.TempDir()
	install(t, filepath.Join(dir, "download"), "small", "wasm", frozen(t), nil)
	must(t, os.WriteFile(filepath.Join(dir, "nightly"), []byte("#!/bin/sh\n"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "README.md"), nil, 0o600))
	s := load(t, Config{Dir: dir})
	require.Len(t, s.List(), 2)
	require.Contains(t, info(s, "download").Error, "move "+filepath.Join(dir, "download", "small"))
	require.Contains(t, info(s, "nightly").Error, "bare program")
}

func TestABareCommandIsToldHowToBecomeAReactor(t *testing.T) {
	dir := t.TempDir()
	command := "\x00asm\x01\x00\x00\x00\x01\x04\x01\x60\x00\x00\x03\x02\x01\x00\x07\x0a\x01\x06_start\x00\x00\x0a\x04\x01\x02\x00\x0b"
	must(t, os.WriteFile(filepath.Join(dir, "main.wasm"), []byte(command), 0o600))
	_, err := tryLoad(t, Config{Dir: dir})
	wantError(t, err, "_start", "-mexec-model=reactor")
}

func TestAPluginThatIsSlowToLoadHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := load(t, Config{Dir: dir})
	install(t, dir, "a-slow", "process", []byte("#!/bin/sh\nexec sleep 600\n"), nil)
	eventually(t, "it is being loaded", func() bool { return info(s, "a-slow").Health == Loading })
	install(t, dir, "small", "wasm", frozen(t), nil)
	eventually(t, "the other serves", rejects(t, s, "1 KiB"))
	require.Equal(t, Loading, info(s, "a-slow").Health)
}
