package sandbox

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// assemble makes a reactor of 64 pages. Function 0 is WASI's random_get, 1 is
// the buffer, and 2 answers a call with body, after which the reply is empty.
func assemble(body ...byte) []byte {
	name := func(s string) []byte { return sized(nil, []byte(s)) }
	section := func(id byte, entries ...[]byte) []byte { return sized([]byte{id}, extend(nil, entries...)) }
	return slices.Concat([]byte(header),
		section(secType, []byte{typeFunc, 2, typeI32, typeI32, 1, typeI32}, []byte{typeFunc, 1, typeI32, 1, typeI32}, []byte{typeFunc, 1, typeI32, 1, 0x7e}),
		section(secImport, slices.Concat(name(wasi), name("random_get"), []byte{0, 0})),
		section(secFunction, []byte{1}, []byte{2}),
		section(secMemory, []byte{0, 64}),
		section(secExport, append(name("memory"), 2, 0), append(name("hypha_v1_buffer"), 0, 1), append(name("hypha_v1_call"), 0, 2)),
		section(secCode, sized(nil, []byte{0, opI32Const, 8, opEnd}), sized(nil, slices.Concat([]byte{0}, body, []byte{0x42, 0, opEnd}))))
}

const (
	opBr       = 0x0c
	opReturn   = 0x0f
	opDrop     = 0x1a
	opLocalGet = 0x20
)

func forever(body ...[]byte) []byte {
	return slices.Concat([]byte{opLoop, typeEmpty}, slices.Concat(body...), []byte{opBr, 0, opEnd})
}

// ifAsked runs body only for a call that is not empty.
func ifAsked(body ...[]byte) []byte {
	return slices.Concat([]byte{opLocalGet, 0, opIf, typeEmpty}, slices.Concat(body...), []byte{opEnd})
}

func open(t *testing.T, code []byte, cache string) (*Pool, error) {
	c, err := Parse(code)
	if err != nil {
		return nil, err
	}
	m, err := c.Compile(t.Context(), Config{Memory: 8 << 20, CacheDir: cache, Output: io.Discard})
	if err != nil {
		return nil, err
	}
	t.Cleanup(m.Close)
	p, err := m.NewPool(t.Context(), time.Minute, func(func([]byte) ([]byte, error)) error { return nil })
	if err == nil {
		t.Cleanup(p.Close)
	}
	return p, err
}

func TestEveryWayOfTakingForEverIsStopped(t *testing.T) {
	recurse := []byte{opLocalGet, 0, opI32Const, 1, opI32Sub, opCall, 2, opDrop}
	cache := t.TempDir()
	for how, body := range map[string][]byte{
		"a loop":            forever(),
		"recursion":         slices.Concat(recurse, recurse),
		"filling memory":    forever(i32Const(0), i32Const(0), i32Const(4<<20), []byte{opBulk, 11, 0}),
		"long system calls": forever(i32Const(0), i32Const(4<<20), []byte{opCall, 0, opDrop}),
	} {
		for range 2 { // compiled, then from the cache
			p, err := open(t, assemble(ifAsked(body)...), cache)
			if err != nil {
				t.Fatal(err)
			}
			if _, err := p.Ask(t.Context(), make([]byte, 100), 20*time.Millisecond); err == nil || err.Error() != "it did not answer within 20ms" {
				t.Errorf("%s: got %v", how, err)
			}
			if _, err := p.Ask(t.Context(), nil, time.Minute); err != nil {
				t.Errorf("the call after %s: %v", how, err)
			}
		}
	}
}

// with returns the module with other entries in one section.
func with(module []byte, id byte, entries ...[]byte) []byte {
	sections, _ := split(module)
	sections[id] = extend(nil, entries...)
	return join(sections)
}

func TestOneEndlessWriteIsStopped(t *testing.T) {
	// Memory full of 1s is a list of spans of 16 MiB, each at 16 MiB.
	const size, opGrow = 40 << 20, 0x40
	code := assemble(slices.Concat(
		i32Const(size/pageSize), []byte{opGrow, 0, opDrop}, i32Const(0), i32Const(1), i32Const(size), []byte{opBulk, 11, 0},
		i32Const(2), i32Const(0), i32Const(size/8), i32Const(0), []byte{opCall, 0, opDrop}, forever())...)
	code = with(code, secType, []byte{typeFunc, 4, typeI32, typeI32, typeI32, typeI32, 1, typeI32}, []byte{typeFunc, 1, typeI32, 1, typeI32}, []byte{typeFunc, 1, typeI32, 1, 0x7e})
	c, err := Parse(with(code, secImport, slices.Concat(sized(nil, []byte(wasi)), sized(nil, []byte("fd_write")), []byte{0, 0})))
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	writes := 0
	m, err := c.Compile(ctx, Config{Memory: 2 * size, Output: writerFunc(func() { writes++; cancel() })})
	require.NoError(t, err)
	defer m.Close()
	_, err = m.Describe(ctx, nil, time.Hour)
	require.ErrorIs(t, err, context.Canceled)
	require.Equal(t, 1, writes)
}

type writerFunc func()

func (f writerFunc) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func TestFalseCountIsRefusedBeforeAnythingIsAllocated(t *testing.T) {
	huge, offset := uleb(nil, 1<<32-9), []byte{opI32Const, 0, opEnd}
	modules := map[string][]byte{
		"parameters": with(assemble(), secType, slices.Concat([]byte{typeFunc}, huge)),
		"name":       with(assemble(), secExport, huge),
		"elements":   with(assemble(), secElement, slices.Concat([]byte{0}, offset, huge)),
		"data":       with(assemble(), secData, slices.Concat([]byte{0}, offset, huge)),
		"locals":     with(assemble(), secCode, sized(nil, slices.Concat([]byte{1}, huge, []byte{typeI32, opEnd}))),
	}
	for id := range byte(secDataCount) {
		if id != secCustom && id != secStart {
			modules[fmt.Sprint("section ", id)] = join(map[byte][]byte{id: huge})
		}
	}
	for what, module := range modules {
		_, err := Parse(module)
		require.ErrorContains(t, err, "not a usable WebAssembly module", what)
	}
}

func TestAFileLeftInPlaceOfAModuleIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"version https://git-lfs.github.com/spec/v1\n": "run git lfs pull",
		"<!DOCTYPE html><title>Page not found</title>": "Page not found",
	} {
		_, err := Parse([]byte(text))
		require.ErrorContains(t, err, want)
	}
}

func TestEveryFormOfSegmentIsAdmitted(t *testing.T) {
	const funcref, opRefFunc = 0x70, 0xd2
	at, indexes, constants := []byte{opI32Const, 0, opEnd}, []byte{1, 2}, []byte{1, opRefFunc, 2, opEnd}
	code := with(assemble(), secTable, []byte{funcref, 1, 1, 1})
	code = with(code, secGlobal, slices.Concat([]byte{0x7b, 0, opVector, 12}, make([]byte, 16), []byte{opEnd}))
	code = with(code, secData, slices.Concat([]byte{0}, at, []byte{1, 7}), []byte{1, 1, 7}, slices.Concat([]byte{2, 0}, at, []byte{1, 7}))
	code = with(code, secElement,
		slices.Concat([]byte{0}, at, indexes), slices.Concat([]byte{1, 0}, indexes),
		slices.Concat([]byte{2, 0}, at, []byte{0}, indexes), slices.Concat([]byte{3, 0}, indexes),
		slices.Concat([]byte{4}, at, constants), slices.Concat([]byte{5, funcref}, constants),
		slices.Concat([]byte{6, 0}, at, []byte{funcref}, constants), slices.Concat([]byte{7, funcref}, constants))
	_, err := open(t, code, "")
	require.NoError(t, err)
}

func TestLoopingModuleDoesNotHoldUpTheGarbageCollector(t *testing.T) {
	p, err := open(t, assemble(forever()...), "")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(20*time.Millisecond, func() {
		runtime.GC()
		cancel()
	})
	if _, err := p.Ask(ctx, nil, time.Hour); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestMisbehavingModuleGetsAnError(t *testing.T) {
	growUntilRefused := forever(i32Const(1), []byte{0x40, 0}, i32Const(0), []byte{opI32LtS, opIf, typeEmpty, 0x00, opEnd})
	for want, code := range map[string][]byte{
		"unreachable":                   assemble(0x00),
		"stack overflow":                assemble(opLocalGet, 0, opCall, 2, opDrop),
		"8.0 MiB of its 8.0 MiB":        assemble(growUntilRefused...),
		"outside its memory":            assemble(0x42, 0x7f, opReturn),
		"a global that it does not":     assemble(opI32Const, 1, opGlobalSet, 0),
		"table.grow":                    assemble(opBulk, 15, 0),
		"not in WebAssembly 2.0":        assemble(0x14, 2),
		"-mno-tail-call":                assemble(0x12, 2),
		"-mno-relaxed-simd":             assemble(opVector, 0x80, 2),
		"`--use abort=`":                slices.Concat([]byte(header), sized([]byte{secImport}, []byte("\x01\x03env\x05abort\x00\x00"))),
		"another SDK version":           bytes.ReplaceAll(assemble(), []byte("_v1_"), []byte("_v2_")),
		"does not export the function":  bytes.ReplaceAll(assemble(), []byte("_call"), []byte("_cull")),
		`imports "random_get" from "no`: bytes.ReplaceAll(assemble(), []byte("wasi_"), []byte("none_")),
	} {
		p, err := open(t, code, "")
		if err == nil {
			_, err = p.Ask(t.Context(), nil, time.Minute)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCacheIsBoundedAndMayBeDamaged(t *testing.T) {
	cache := t.TempDir()
	variant := func(i int) []byte { return assemble(slices.Repeat([]byte{0x01}, i)...) }
	for i := range cachedModules + 3 {
		if _, err := open(t, variant(i), cache); err != nil {
			t.Fatal(err)
		}
	}
	files, _ := filepath.Glob(filepath.Join(cache, "*", "*", "*"))
	if len(files) == 0 || len(files) > cachedModules {
		t.Errorf("%d modules are cached", len(files))
	}
	for _, file := range files {
		if err := os.Truncate(file, 40); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := open(t, variant(cachedModules+2), cache); err != nil {
		t.Errorf("with a damaged cache: %v", err)
	}
}

// The gauge keeps valid code valid, and no code that it passes runs for ever.
func FuzzMeter(f *testing.F) {
	f.Add(forever())
	f.Add(ifAsked(forever(i32Const(0), i32Const(0), i32Const(9), []byte{opBulk, 10, 0, 0})))
	f.Add(forever([]byte{opVector, 12}, make([]byte, 16), []byte{opVector, 0xa0, 1, opVector, 21, 3, opDrop}))
	f.Fuzz(func(t *testing.T, body []byte) {
		code := assemble(body...)
		c, err := Parse(code)
		if err == nil {
			_, _, err = c.meter()
		}
		if err != nil || c.Validate(t.Context()) != nil {
			return
		}
		p, err := open(t, code, "")
		if err != nil {
			t.Fatal(err)
		}
		_, _ = p.Ask(t.Context(), []byte{1}, time.Millisecond)
	})
}

// No module that Parse admits makes wazero's decoder crash.
func FuzzParse(f *testing.F) {
	f.Add(assemble())
	f.Add(with(assemble(), secElement, []byte{1, 0, 1, 2}))
	f.Add(with(assemble(), secData, []byte{0, opI32Const, 0, opEnd, 1, 7}))
	f.Fuzz(func(t *testing.T, module []byte) {
		if c, err := Parse(module); err == nil {
			_, _, _ = c.meter()
			_ = c.Validate(t.Context())
		}
	})
}

func TestACompilationThatNeverEndsIsLeftAtItsDeadline(t *testing.T) {
	stuck := make(chan struct{})
	defer close(stuck)
	ctx, cancel := withTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if _, err := abandonable(ctx, func() (*Module, error) { <-stuck; return nil, nil }); err == nil || !strings.Contains(err.Error(), "within 1ms") {
		t.Errorf("got %v", err)
	}
}
