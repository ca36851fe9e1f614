package sandbox

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tetratelabs/wazero"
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
		section(5, []byte{0, 64}),
		section(7, append(name("memory"), 2, 0), append(name("hypha_v1_buffer"), 0, 1), append(name("hypha_v1_call"), 0, 2)),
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
	m, err := Compile(t.Context(), code, Config{Memory: 8 << 20, CacheDir: cache, Output: io.Discard})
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
		"not in WebAssembly 2.0":        assemble(0x12, 2),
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
		_, _, _ = meter(append([]byte(header), body...))
		code := assemble(body...)
		if _, _, err := meter(code); err != nil {
			return
		}
		r := wazero.NewRuntimeWithConfig(t.Context(), wazero.NewRuntimeConfigInterpreter())
		defer r.Close(t.Context())
		if _, err := r.CompileModule(t.Context(), code); err != nil {
			return
		}
		p, err := open(t, code, "")
		if err != nil {
			t.Fatal(err)
		}
		_, _ = p.Ask(t.Context(), []byte{1}, time.Millisecond)
	})
}
